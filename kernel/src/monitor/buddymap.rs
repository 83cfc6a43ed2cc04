//! `buddymap`: drawings of buddy's free lists and pageblocks, and of the blocks around an address.

use core::fmt::{self, Write};
use core::ops::Range;

use arrayvec::ArrayString;
use flagstone_boot::layout::PAGE_SIZE;
use flagstone_boot::{cpu, print, println};
use flagstone_buddy::{MAX_ORDER, MigrateType, PAGEBLOCK_FRAMES, Page, State, ZoneInfo};

use super::look::zone_name;
use crate::memory::pages::{self, BUDDY, address};
use crate::outcome::{Outcome, fail};

/// How many characters a block, or the length of a list, is drawn with.
const CELLS: usize = 16;

/// How many addresses are shown of each free list.
const SHOWN: usize = 2;

const PAGEBLOCKS_IN_A_ROW: usize = 32;

/// A page of a run counts as a block.
fn order(block: &Page) -> u8 {
    block.order().unwrap_or(0)
}

/// The blocks that have some of these frames, in order, with `None` for a frame that is no memory.
fn blocks(mut frames: Range<usize>) -> impl Iterator<Item = Option<&'static Page>> {
    core::iter::from_fn(move || {
        let block = BUDDY.block(frames.next()?);
        let is_inside = |frame| BUDDY.page(frame).is_some_and(|page| page.state() == State::Inside);
        frames.start = frames.clone().find(|&frame| !is_inside(frame)).unwrap_or(frames.end);
        Some(block)
    })
}

/// A migrate type, as a character of a drawing.
fn letter(migrate_type: MigrateType) -> char {
    ['u', 'm', 'r'][migrate_type as usize]
}

pub fn free_lists() {
    for zone in pages::zones() {
        let parked = pages::parked(&zone);
        let name = zone_name(zone.zone);
        println!("Node {}, zone {name}: {} pages on these lists, {parked} on CPUs'", zone.node, zone.free - parked);
        println!("order   size  blocks{:CELLS$}   next to be used", "");
        (0..=MAX_ORDER).for_each(|order| print_lists(&zone, order));
        println!("Pageblocks of {} MiB:", (PAGEBLOCK_FRAMES * PAGE_SIZE) >> 20);
        pages::ranges(&zone).for_each(print_pageblocks);
    }
    println!("u unmovable   m movable   r reclaimable   U M R has blocks of another type too");
}

/// Prints a row for each of an order's lists that has blocks, or else one empty row.
fn print_lists(zone: &ZoneInfo, order: u8) {
    let kib = (PAGE_SIZE >> 10) << order;
    let mut is_empty = true;
    for migrate_type in MigrateType::ALL {
        let mut first = [0; SHOWN];
        let count = cpu::masked(|| BUDDY.free_list(zone.node, zone.zone, None, order, migrate_type, &mut first));
        if count == 0 {
            continue;
        }
        is_empty = false;
        let bar = fmt::from_fn(|f| (0..count.min(CELLS)).try_for_each(|_| f.write_char(letter(migrate_type))));
        let (more, padding) = (if count > CELLS { '>' } else { ' ' }, CELLS.saturating_sub(count));
        let addresses =
            fmt::from_fn(|f| first.iter().take(count).try_for_each(|&frame| write!(f, " {:#x}", address(frame))));
        println!("{order:5} {kib:5}K {count:7} {bar}{more}{:padding$}{addresses}", "");
    }
    if is_empty {
        println!("{order:5} {kib:5}K {:7}", 0);
    }
}

/// The letter of the pageblock that has these frames. It is a capital if a steal has mixed types there.
fn pageblock_letter(frames: Range<usize>) -> char {
    let Some(own) = BUDDY.page(frames.start).map(Page::pageblock_type) else { return ' ' };
    let mut types = frames.filter_map(|frame| BUDDY.page(frame)?.block_type());
    if types.all(|other| other == own) { letter(own) } else { letter(own).to_ascii_uppercase() }
}

/// Draws the pageblocks of a range of memory. As in a hex dump, `*` stands for rows like the one before.
fn print_pageblocks(frames: Range<usize>) {
    let (mut before, mut is_repeat) = (ArrayString::<PAGEBLOCKS_IN_A_ROW>::new(), false);
    let row_frames = PAGEBLOCKS_IN_A_ROW * PAGEBLOCK_FRAMES;
    for start in (frames.start - frames.start % PAGEBLOCK_FRAMES..frames.end).step_by(row_frames) {
        let mut row = ArrayString::new();
        for first in (start..frames.end.min(start + row_frames)).step_by(PAGEBLOCK_FRAMES) {
            row.push(pageblock_letter(first.max(frames.start)..frames.end.min(first + PAGEBLOCK_FRAMES)));
        }
        if row != before {
            println!("  {:#x} {row}", address(start));
        } else if !is_repeat {
            println!("  *");
        }
        (before, is_repeat) = (row, row == before);
    }
}

/// A block's state: as a character of a drawing, and as a word.
fn look(block: Option<&Page>) -> (char, &'static str) {
    match block.map(Page::state) {
        Some(State::Allocated(_) | State::Run) => ('#', "allocated"),
        Some(State::Free(_)) => ('.', "free"),
        Some(State::PerCpu) => ('o', "per-cpu"),
        _ => ('x', "reserved"),
    }
}

/// Draws the 2^`order` frames from `first` on.
fn picture(first: usize, order: u8) -> impl fmt::Display {
    let cell = move |n: usize| {
        let start = first + (n << order) / CELLS;
        let end = first + ((n + 1) << order).div_ceil(CELLS);
        let looks = blocks(start..end).map(|block| look(block).0);
        looks.reduce(|so_far, next| if so_far == next { so_far } else { '+' }).unwrap_or(' ')
    };
    fmt::from_fn(move |f| (0..CELLS).try_for_each(|n| f.write_char(cell(n))))
}

/// Draws the block around an address beside its buddy, then the two beside theirs, and so on up.
pub fn around(inside: usize) -> Outcome {
    let Some((page, block)) = pages::descriptor(inside).and_then(|page| Some((page, BUDDY.block(page.frame())?)))
    else {
        fail!("{inside:#x} is in none of buddy's pages");
    };
    let (frame, pageblock) = (page.frame(), page.pageblock_type());
    let start = address(frame >> order(block) << order(block));
    print!("addr={start:#x} order={} state={}", order(block), look(Some(block)).1);
    block.block_type().inspect(|&own| print!(" type={}", pages::type_name(own)));
    println!("\npageblock={}", pages::type_name(pageblock));
    if order(block) == MAX_ORDER {
        println!("A block of the highest order has no buddy.");
        return Ok(());
    }
    println!("# allocated   . free   o on a CPU's list   x reserved   + mixed");
    println!("Each line doubles the one before. The half in brackets has the address.");
    for level in order(block)..MAX_ORDER {
        let own = frame >> level << level;
        let buddy = own ^ (1 << level);
        let halves = fmt::from_fn(|f| match (picture(own, level), picture(buddy, level)) {
            (lower, upper) if own < buddy => write!(f, "[{lower}]{upper} "),
            (upper, lower) => write!(f, " {lower}[{upper}]"),
        });
        let first = BUDDY.block(buddy);
        let is_whole = blocks(buddy..buddy + (1 << level)).nth(1).is_none();
        let is_reserved = blocks(buddy..buddy + (1 << level)).all(|block| look(block).0 == 'x');
        let state = if is_whole || is_reserved { look(first).1 } else { "split" };
        println!("order {level} {halves} buddy={:#x} {state}", address(buddy));
    }
    Ok(())
}

//! `buddymap`: drawings of buddy's free lists, and of the blocks around an address.

use core::fmt::{self, Write};
use core::ops::Range;

use flagstone_boot::layout::PAGE_SIZE;
use flagstone_boot::println;
use flagstone_buddy::{MAX_ORDER, Page, State};

use super::look::zone_name;
use crate::memory::pages::{self, BUDDY, address};
use crate::outcome::{Outcome, fail};

/// How many characters a block, or the length of a list, is drawn with.
const CELLS: usize = 16;

/// How many addresses are shown of each free list.
const SHOWN: usize = 2;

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

pub fn free_lists() {
    for zone in pages::zones() {
        let parked = pages::parked(&zone);
        let name = zone_name(zone.zone);
        println!("Node {}, zone {name}: {} pages on these lists, {parked} on CPUs'", zone.node, zone.free - parked);
        println!("order   size  blocks{:CELLS$}   next to be used", "");
        for order in 0..=MAX_ORDER {
            let mut first = [0; SHOWN];
            let count = pages::free_list(&zone, None, order, &mut first);
            let bar = fmt::from_fn(|f| write!(f, "{:.<width$}", "", width = count.min(CELLS)));
            let more = if count > CELLS { '>' } else { ' ' };
            let addresses =
                fmt::from_fn(|f| first.iter().take(count).try_for_each(|&frame| write!(f, " {:#x}", address(frame))));
            let (kib, padding) = ((PAGE_SIZE >> 10) << order, CELLS.saturating_sub(count));
            println!("{order:5} {kib:5}K {count:7} {bar}{more}{:padding$}{addresses}", "");
        }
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
    let frame = pages::descriptor(inside).map(Page::frame);
    let Some((frame, block)) = frame.zip(frame.and_then(|frame| BUDDY.block(frame))) else {
        fail!("{inside:#x} is in none of buddy's pages");
    };
    println!(
        "addr={:#x} order={} state={}",
        address(frame >> order(block) << order(block)),
        order(block),
        look(Some(block)).1
    );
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

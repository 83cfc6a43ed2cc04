//! `buddymap`: drawings of buddy's free lists, and of the blocks around an address.

use core::fmt::{self, Write};
use core::ops::Range;

use arrayvec::ArrayVec;
use flagstone_boot::layout::{LINEAR, PAGE_SIZE};
use flagstone_boot::println;
use flagstone_buddy::{MAX_ORDER, Page, State, ZoneInfo};

use super::look::zone_name;
use crate::memory::pages::{self, BUDDY};
use crate::outcome::{Outcome, fail};

const ORDERS: usize = MAX_ORDER as usize + 1;

/// How many characters a block, or the length of a list, is drawn with.
const CELLS: usize = 16;

/// How many addresses are shown of each free list.
const SHOWN: usize = 2;

fn address(frame: usize) -> usize {
    LINEAR + frame * PAGE_SIZE
}

fn order(block: &Page) -> u8 {
    match block.state() {
        State::Free(order) | State::Allocated(order) => order,
        _ => 0,
    }
}

/// The blocks that have some of these frames, in order, with `None` for a frame that is no memory.
fn blocks(mut frames: Range<usize>) -> impl Iterator<Item = Option<&'static Page>> {
    core::iter::from_fn(move || {
        let block = BUDDY.block(frames.next()?);
        block.inspect(|block| frames.start = frames.start.max(block.frame() + (1 << order(block))));
        Some(block)
    })
}

/// The lowest free blocks of each order in a zone.
fn lowest_free(zone: &ZoneInfo) -> [ArrayVec<usize, SHOWN>; ORDERS] {
    let mut lowest = [const { ArrayVec::new_const() }; ORDERS];
    let memory = pages::machine().memory.iter().filter(|ram| ram.node == zone.node);
    for block in memory.flat_map(|ram| blocks(pages::frames(&ram.range))).flatten() {
        if let State::Free(order) = block.state()
            && block.zone() == zone.zone
        {
            _ = lowest[usize::from(order)].try_push(address(block.frame()));
        }
    }
    lowest
}

pub fn free_lists() {
    for zone in pages::zones() {
        let parked = pages::parked(&zone);
        let name = zone_name(zone.zone);
        println!("Node {}, zone {name}: {} pages on these lists, {parked} on CPUs'", zone.node, zone.free - parked);
        println!("order   size  blocks{:CELLS$}   lowest addresses", "");
        for (order, (count, lowest)) in zone.free_blocks.into_iter().zip(lowest_free(&zone)).enumerate() {
            let bar = fmt::from_fn(|f| write!(f, "{:.<width$}", "", width = count.min(CELLS)));
            let more = if count > CELLS { '>' } else { ' ' };
            let addresses = fmt::from_fn(|f| lowest.iter().try_for_each(|address| write!(f, " {address:#x}")));
            let (kib, padding) = ((PAGE_SIZE >> 10) << order, CELLS.saturating_sub(count));
            println!("{order:5} {kib:5}K {count:7} {bar}{more}{:padding$}{addresses}", "");
        }
    }
}

/// A block's state: as a character of a drawing, and as a word.
fn look(block: Option<&Page>) -> (char, &'static str) {
    match block.map(Page::state) {
        Some(State::Allocated(_)) => ('#', "allocated"),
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
    let Some(block) = pages::descriptor(inside).and_then(|page| BUDDY.block(page.frame())) else {
        fail!("{inside:#x} is in none of buddy's pages");
    };
    println!("addr={:#x} order={} state={}", address(block.frame()), order(block), look(Some(block)).1);
    if order(block) == MAX_ORDER {
        println!("A block of the highest order has no buddy.");
        return Ok(());
    }
    println!("# allocated   . free   o on a CPU's list   x reserved   + mixed");
    println!("Each line doubles the one before. The half in brackets has the address.");
    for level in order(block)..MAX_ORDER {
        let own = block.frame() >> level << level;
        let buddy = own ^ (1 << level);
        let halves = fmt::from_fn(|f| match (picture(own, level), picture(buddy, level)) {
            (lower, upper) if own < buddy => write!(f, "[{lower}]{upper} "),
            (upper, lower) => write!(f, " {lower}[{upper}]"),
        });
        let first = BUDDY.block(buddy);
        let is_whole = first.is_some_and(|first| order(first) == level);
        let is_reserved = blocks(buddy..buddy + (1 << level)).all(|block| look(block).0 == 'x');
        let state = if is_whole || is_reserved { look(first).1 } else { "split" };
        println!("order {level} {halves} buddy={:#x} {state}", address(buddy));
    }
    Ok(())
}

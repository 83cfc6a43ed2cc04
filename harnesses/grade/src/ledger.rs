//! The grader's own record of an allocator's pages and blocks. Whatever cannot be entered in it is a fault.

use std::alloc::Layout;
use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::panic::Location;

use crate::PAGE_SIZE;
use crate::fault::{self, stop, stop_at};
use crate::memory::{POISON, USER_DATA};

/// A block, and the numbers of the events in its life.
#[derive(Clone, Copy)]
pub struct Block {
    pub start: usize,
    pub layout: Layout,
    pub allocated: usize,
    pub freed: Option<usize>,
}

impl Block {
    fn end(&self) -> usize {
        self.start.saturating_add(self.layout.size())
    }

    /// The offset of the first byte that is no longer as its user wrote it.
    pub fn damage(&self) -> Option<usize> {
        USER_DATA.first_change(self.start, self.layout.size())
    }
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the {}-byte block at {:#x} (from event {})", self.layout.size(), self.start, self.allocated)
    }
}

/// The pages of one call of `Pages::alloc`, and the numbers of the events in their life.
#[derive(Clone, Copy)]
pub struct Run {
    pub start: usize,
    count: usize,
    pub taken: usize,
    pub given_back: Option<usize>,
}

impl Run {
    pub fn end(&self) -> usize {
        self.start + self.count * PAGE_SIZE
    }

    fn check_untouched(&self) {
        if let Some(event) = self.given_back
            && let Some(offset) = POISON.first_change(self.start, self.count * PAGE_SIZE)
        {
            stop(
                "page-used-after-free",
                format!("byte {offset} of {self} was written after event {event} gave it back"),
            );
        }
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the {}-page run at {:#x} (from event {})", self.count, self.start, self.taken)
    }
}

/// An entry stays after it is freed, until its memory is used again. That is how a second free is told from a
/// wild one, and how a leaked block is found.
#[derive(Default)]
pub struct Ledger {
    /// By address. No two overlap.
    pub runs: BTreeMap<usize, Run>,
    /// Likewise.
    pub blocks: BTreeMap<usize, Block>,
    /// The last event at which a request for each layout made the allocator take more pages.
    pub grew_for: HashMap<Layout, usize>,
    last_taken: usize,
}

impl Ledger {
    /// The blocks that have a byte in a range, live or not.
    pub fn blocks_in(&self, start: usize, end: usize) -> impl Iterator<Item = &Block> {
        self.blocks.range(..end).rev().map(|(_, block)| block).take_while(move |block| block.end() > start)
    }

    /// Forgets the freed blocks in a range that gets another use. A live one is the error.
    fn clear(&mut self, start: usize, end: usize) -> Result<(), Block> {
        loop {
            let Some(&block) = self.blocks_in(start, end).next() else { return Ok(()) };
            block.freed.ok_or(block)?;
            self.blocks.remove(&block.start);
        }
    }

    fn run_around(&self, address: usize) -> Option<Run> {
        self.runs.range(..=address).next_back().map(|(_, run)| *run).filter(|run| address < run.end())
    }

    pub fn take_pages(&mut self, start: usize, count: usize) {
        self.last_taken = fault::event();
        if let Some(earlier) = self.runs.insert(start, Run { start, count, taken: self.last_taken, given_back: None }) {
            earlier.check_untouched();
        }
        POISON.fill(start, count * PAGE_SIZE);
    }

    pub fn give_back_pages(&mut self, start: usize, count: usize, caller: &Location) {
        let Some(run) = self.run_around(start) else {
            stop_at(caller, "wrong-pages", format!("it gave back {start:#x}, which is in no page that it was given"));
        };
        if let Some(event) = run.given_back {
            stop_at(caller, "pages-freed-twice", format!("{run} was already given back at event {event}"));
        }
        if (start, count) != (run.start, run.count) {
            stop_at(caller, "wrong-pages", format!("pages.free({start:#x}, {count}) must name just {run}"));
        }
        if let Err(block) = self.clear(start, run.end()) {
            stop_at(caller, "pages-still-in-use", format!("it gave back {run}, in which {block} is live"));
        }
        self.runs.insert(start, Run { given_back: Some(fault::event()), ..run });
        POISON.fill(start, count * PAGE_SIZE);
    }

    /// Enters what `alloc` returned, and fills it as a user would.
    pub fn allocate(&mut self, start: usize, layout: Layout) {
        let block = Block { start, layout, allocated: fault::event(), freed: None };
        if start == 0 {
            stop("null", "alloc returned null, though there were pages to be had");
        }
        self.check_in_held_pages(block);
        if !start.is_multiple_of(layout.align()) {
            let (past, align) = (start % layout.align(), layout.align());
            stop("misaligned", format!("{block} is {past} bytes past a multiple of {align}"));
        }
        if let Err(other) = self.clear(start, block.end()) {
            stop("overlap", format!("{block} overlaps {other}, which is live"));
        }
        if self.last_taken == block.allocated {
            self.grew_for.insert(layout, block.allocated);
        }
        self.blocks.insert(start, block);
        USER_DATA.fill(start, layout.size());
    }

    /// A block may cross from one run into the next, if the allocator holds both.
    fn check_in_held_pages(&self, block: Block) {
        let mut next = block.start;
        while next < block.end() || next == block.start {
            match self.run_around(next) {
                Some(run @ Run { given_back: None, .. }) => next = run.end(),
                _ if next > block.start => {
                    stop("outside", format!("{block} ends {} bytes past the end of its pages", block.end() - next))
                }
                Some(run @ Run { given_back: Some(event), .. }) => {
                    stop("outside", format!("{block} is in {run}, which event {event} gave back"))
                }
                None => stop("outside", format!("{block} is in no page that pages.alloc gave")),
            }
        }
    }

    /// Enters a free, before the allocator hears of it. The error is the block, if it has been damaged.
    pub fn free(&mut self, start: usize) -> Result<(), Block> {
        let block = self.blocks.get_mut(&start).expect("a workload frees only live blocks");
        block.freed = Some(fault::event());
        if block.damage().is_some() { Err(*block) } else { Ok(()) }
    }

    /// Looks for writes to pages that were given back, and not taken again.
    pub fn check_free_pages(&self) {
        self.runs.values().for_each(Run::check_untouched);
    }
}

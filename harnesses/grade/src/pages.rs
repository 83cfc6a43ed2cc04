//! The page allocator that the learner's allocator draws on.

use std::panic::Location;

use crate::ledger::Ledger;
use crate::{fault, host_heap, memory};

/// The bytes in a page.
pub const PAGE_SIZE: usize = 4096;

const ALL_PAGES: usize = memory::SIZE / PAGE_SIZE;

/// Where an [`Allocator`](crate::Allocator) gets its memory. The most that it holds at once is its score.
pub struct Pages {
    /// For each order, the runs that were given back. They never merge, since only what is held is counted.
    free: [Vec<*mut u8>; ALL_PAGES.ilog2() as usize + 1],
    /// The number of the first page that has never been handed out.
    untouched: usize,
    held: usize,
    /// A run that is timed has none.
    pub(crate) ledger: Option<Ledger>,
}

impl Pages {
    pub(crate) fn new(ledger: Option<Ledger>) -> Self {
        Self { free: Default::default(), untouched: 0, held: 0, ledger }
    }

    /// How many pages have been taken and not given back.
    pub fn held(&self) -> usize {
        self.held
    }

    /// Takes `count` pages in a row, which hold rubbish. They are aligned to their size, rounded up to a power
    /// of two. The result is never null: to run out of pages is a fault.
    #[track_caller]
    pub fn alloc(&mut self, count: usize) -> *mut u8 {
        let caller = Location::caller();
        if !(1..=ALL_PAGES).contains(&count) {
            fault::stop_at(caller, "bad-count", format!("pages.alloc takes from 1 to {ALL_PAGES} pages, not {count}"));
        }
        let span = count.next_power_of_two();
        let Some(start) = self.free[span.ilog2() as usize].pop().or_else(|| self.take_untouched(span)) else {
            let cause = format!("it holds {} pages, and there is no room for {count} more", self.held);
            fault::stop_at(caller, "out-of-memory", format!("{cause}; is the count in bytes, or is too much wasted?"));
        };
        self.held += count;
        if let Some(ledger) = &mut self.ledger {
            host_heap::allowed(|| ledger.take_pages(start.addr(), count));
        }
        start
    }

    fn take_untouched(&mut self, span: usize) -> Option<*mut u8> {
        let first = self.untouched.next_multiple_of(span);
        self.untouched = first + span;
        (self.untouched <= ALL_PAGES).then(|| memory::start().wrapping_add(first * PAGE_SIZE))
    }

    /// Gives pages back.
    ///
    /// # Safety
    /// They are all those of one call of [`alloc`](Self::alloc), hold no live block, and are not used again.
    #[track_caller]
    pub unsafe fn free(&mut self, start: *mut u8, count: usize) {
        let caller = Location::caller();
        host_heap::allowed(|| {
            if let Some(ledger) = &mut self.ledger {
                ledger.give_back_pages(start.addr(), count, caller);
            }
            self.free[count.next_power_of_two().ilog2() as usize].push(start);
        });
        self.held -= count;
    }
}

//! Runs a workload with every call checked.

use std::ptr;

use crate::ledger::{Block, Ledger};
use crate::workload::Workload;
use crate::{Allocator, Make, Pages, fault, host_heap, leak};

/// Returns only if the allocator has no fault on this workload.
pub fn check(make: Make, workload: &'static Workload) {
    if let Err(victim) = Trial::new(make, workload, None).run() {
        // Damage shows when the block is freed, which may be long after it was done. The same run again, with
        // an eye on that block, stops at the call that does it.
        let (offset, noticed) = (victim.damage().unwrap_or(0), fault::event());
        _ = Trial::new(make, workload, Some(victim)).run();
        fault::set_event(noticed);
        fault::stop("damaged", format!("byte {offset} of {victim} was written at some time while it was live"));
    }
    fault::end_run();
}

struct Trial {
    allocator: Box<dyn Allocator>,
    pages: Pages,
    workload: &'static Workload,
    /// A block that an earlier trial found damaged.
    victim: Option<Block>,
}

impl Trial {
    fn new(make: Make, workload: &'static Workload, victim: Option<Block>) -> Self {
        fault::begin_run("yours", workload);
        Self { allocator: make(), pages: Pages::new(Some(Ledger::default())), workload, victim }
    }

    fn ledger(&mut self) -> &mut Ledger {
        self.pages.ledger.as_mut().expect("a trial's pages have a ledger")
    }

    /// Repeats the workload for as long as a leak is in doubt. The error is a damaged block.
    fn run(mut self) -> Result<(), Block> {
        let events = self.workload.events.len();
        let mut held = Vec::new();
        while held.len() < leak::ROUNDS {
            self.round(held.len() * events)?;
            self.ledger().check_free_pages();
            if self.pages.held() <= held.last().copied().unwrap_or(0) {
                return Ok(());
            }
            held.push(self.pages.held());
        }
        leak::check(self.ledger(), &held, events);
        Ok(())
    }

    fn round(&mut self, events_before: usize) -> Result<(), Block> {
        let mut blocks = vec![ptr::null_mut(); self.workload.slots()];
        for (number, event) in (events_before + 1..).zip(&self.workload.events) {
            fault::set_event(number);
            let block = &mut blocks[event.slot];
            if event.is_alloc {
                *block = host_heap::forbidden(|| self.allocator.alloc(&mut self.pages, event.layout));
                self.ledger().allocate(block.addr(), event.layout);
            } else {
                self.ledger().free(block.addr())?;
                // SAFETY: a workload frees each block once, with its own layout.
                host_heap::forbidden(|| unsafe { self.allocator.free(&mut self.pages, *block, event.layout) });
            }
            self.look_at_victim();
        }
        Ok(())
    }

    fn look_at_victim(&mut self) {
        if let Some(Block { start, allocated, .. }) = self.victim
            && let Some(block) = self.ledger().blocks.get(&start)
            && (block.allocated, block.freed) == (allocated, None)
            && let Some(offset) = block.damage()
        {
            fault::stop("damaged", format!("this call wrote to byte {offset} of {block}, which is live"));
        }
    }
}

//! Runs a workload with every call checked.

use std::ptr;
use std::time::Duration;

use crate::clock::cpu_time;
use crate::ledger::{Block, Ledger};
use crate::workload::Workload;
use crate::{Allocator, Make, Pages, fault, host_heap, leak};

/// Returns only if it finds no fault on this workload. The result is whether it could finish looking for a leak.
pub fn check(make: Make, workload: &'static Workload) -> bool {
    let result = Trial::new(make, workload, None).run();
    if let Err(Halt::Damaged(victim)) = result {
        // Damage shows when the block is freed, which may be long after it was done. The same run again, with
        // an eye on that block, stops at the call that does it, unless the allocator never runs the same way twice.
        let (offset, noticed) = (victim.damage().unwrap_or(0), fault::event());
        _ = Trial::new(make, workload, Some(victim)).run();
        fault::set_event(noticed);
        fault::stop("damaged", format!("byte {offset} of {victim} was written at some time while it was live"));
    }
    fault::end_run();
    result.is_ok()
}

/// Why a trial ends early.
enum Halt {
    Damaged(Block),
    /// A round leaves every block free. An allocator that searches them all can take minutes over the next.
    TooSlow,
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

    /// Repeats the workload for as long as a leak is in doubt.
    fn run(mut self) -> Result<(), Halt> {
        let events = self.workload.events.len();
        let (started, mut deadline) = (cpu_time(), None);
        let mut held = Vec::new();
        while held.len() < leak::ROUNDS {
            self.round(held.len() * events, deadline)?;
            if deadline.is_none() && self.victim.is_none() {
                deadline = Some(started + (cpu_time() - started) * 2 * leak::ROUNDS as u32 + Duration::from_secs(1));
            }
            self.ledger().check_free_pages();
            if self.pages.held() <= held.last().copied().unwrap_or(0) {
                return Ok(());
            }
            held.push(self.pages.held());
        }
        leak::check(self.ledger(), &held, events);
        Ok(())
    }

    fn round(&mut self, events_before: usize, deadline: Option<Duration>) -> Result<(), Halt> {
        let mut blocks = vec![ptr::null_mut(); self.workload.slots()];
        for (number, event) in (events_before + 1..).zip(&self.workload.events) {
            fault::set_event(number);
            let block = &mut blocks[event.slot];
            if event.is_alloc {
                *block = host_heap::forbidden(|| self.allocator.alloc(&mut self.pages, event.layout));
                self.ledger().allocate(block.addr(), event.layout);
            } else {
                self.ledger().free(block.addr()).map_err(Halt::Damaged)?;
                // SAFETY: a workload frees each block once, with its own layout.
                host_heap::forbidden(|| unsafe { self.allocator.free(&mut self.pages, *block, event.layout) });
            }
            self.look_at_victim();
            // To read the clock takes longer than an event does.
            if number % 256 == 0 && deadline.is_some_and(|deadline| cpu_time() > deadline) {
                return Err(Halt::TooSlow);
            }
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

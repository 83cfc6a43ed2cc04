//! Tells a leak from memory that is kept for later.
//!
//! Pages that are held with nothing live prove nothing, for a slab allocator keeps some on purpose. So the
//! workload is repeated. What was kept serves the next round, but what was lost has to be taken anew each time.

use crate::fault;
use crate::ledger::Ledger;

/// After how many rounds, each of which ends with more pages held, the grader looks for a leak.
pub const ROUNDS: usize = 4;

/// Reports the first block or run that was lost. If there is none, the growth is fragmentation, and no fault.
/// `held` has the pages that were held after each round of so many `events`.
pub fn check(ledger: &Ledger, held: &[usize], events: usize) {
    let growth = format!("with nothing live, the pages held grew with each repeat of the workload: {held:?}");
    // Memory counts as lost only if a whole round has gone by without using it.
    let is_old = |event: usize| event <= (ROUNDS - 1) * events;

    let passed_over = ledger.blocks.values().filter_map(|block| {
        let (freed, grew) = (block.freed?, *ledger.grew_for.get(&block.layout)?);
        (is_old(freed) && freed < grew).then_some((freed, grew, block))
    });
    if let Some((freed, grew, block)) = passed_over.min_by_key(|(freed, ..)| *freed) {
        fault::set_event(freed);
        let cause = format!("{block} was never used again, though event {grew} took new pages for one like it");
        fault::stop("leaked", format!("{cause}; {growth}"));
    }

    // What the first round took may be the allocator's own tables.
    let held_runs = ledger.runs.values().filter(|run| run.given_back.is_none() && run.taken > events);
    let unused = held_runs.filter(|run| is_old(run.taken) && ledger.blocks_in(run.start, run.end()).next().is_none());
    if let Some(run) = unused.min_by_key(|run| run.taken) {
        fault::set_event(run.taken);
        fault::stop("leaked", format!("{run} never held a block, and was never given back; {growth}"));
    }
}

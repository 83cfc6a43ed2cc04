//! Driving the reaper: as each core's chore, or by hand.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use core::time::Duration;

use flagstone_boot::timer;
use flagstone_slab::Error;

use super::heaps;
use crate::cores;

/// How many reasons there are not to reap. Not having started is one.
static PAUSES: AtomicUsize = AtomicUsize::new(1);

/// Whether the timer drives the reaper. If not, only rounds that are run by hand move its clock.
static ON_TIMER: AtomicBool = AtomicBool::new(false);

/// How far rounds that were run by hand have put the reaper's clock ahead, in seconds.
static AHEAD: AtomicU64 = AtomicU64::new(0);

pub fn start() {
    ON_TIMER.store(true, Relaxed);
    PAUSES.fetch_sub(1, SeqCst);
}

/// The calling core's part of a round, unless the reaper is paused.
pub fn chore() {
    if PAUSES.load(SeqCst) == 0 {
        log::trace!("reaping");
        // It fails only for an allocator without a reaper, for which this is never started.
        _ = reap_here();
    }
}

/// In whole seconds, so that every other round is one of the node's whatever the timer's jitter.
fn reap_here() -> Result<(), Error> {
    let passed = if ON_TIMER.load(Relaxed) { timer::now().as_secs() } else { 0 };
    let now = Duration::from_secs(passed + AHEAD.load(Relaxed));
    heaps::heap().reap(now)
}

/// Runs a round on some cores, one after another, as if its time had come.
pub fn by_hand(mut cpus: impl Iterator<Item = usize>) -> Result<(), Error> {
    AHEAD.fetch_add(cores::CHORE_SECONDS, Relaxed);
    cpus.try_for_each(|cpu| cores::on(cpu, reap_here))
}

/// While one exists, no core reaps unasked.
pub struct Paused(());

/// Stops the reaper, and waits for any round that has begun.
pub fn pause() -> Paused {
    if PAUSES.fetch_add(1, SeqCst) == 0 {
        cores::everywhere(|| ());
    }
    Paused(())
}

impl Drop for Paused {
    fn drop(&mut self) {
        PAUSES.fetch_sub(1, SeqCst);
    }
}

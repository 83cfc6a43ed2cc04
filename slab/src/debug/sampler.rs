//! Choosing a few allocations out of many, at next to no cost to the rest.
//!
//! Picture all that a CPU allocates laid end to end, with marks along it that are a *period* apart on
//! average. An allocation is sampled if a mark falls in it. Each CPU counts down to its own next mark,
//! and the gaps vary, so that no loop can keep in step with them.

use core::hint::cold_path;
use core::sync::atomic::AtomicUsize;

use super::table::Table;
use crate::api::error::AllocError;
use crate::api::platform::Platform;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::machine::Machine;
use crate::raw::random::Random;

/// One for each of the two things that are sampled.
#[derive(Clone, Copy, Default)]
pub(crate) struct Both<T = usize> {
    /// Guard pages go by these.
    pub(crate) allocations: T,
    /// The profile goes by these.
    pub(crate) bytes: T,
}

/// How far one CPU is from its next marks: at least 1. No two share a cache line.
#[repr(align(256))]
pub(crate) struct Countdown(Both<AtomicUsize>);

pub(crate) struct Sampler {
    pub(crate) countdowns: Table<Countdown>,
    periods: Both,
    pub(crate) random: Random,
}

/// Between half a period and one and a half.
fn gap(random: &Random, period: usize) -> usize {
    let spread = (period / 2).min(1 << 30);
    (period - spread).saturating_add(random.below(2 * spread + 1))
}

impl Sampler {
    /// What has a period of 0 must never be counted.
    pub(crate) fn new<P: Platform>(machine: &Machine<P>, periods: Both) -> Result<Self, AllocError> {
        let random = Random::new(machine.random.next());
        let first = |period: usize| AtomicUsize::new(gap(&random, period.max(1)));
        let start = |_| Countdown(Both { allocations: first(periods.allocations), bytes: first(periods.bytes) });
        Ok(Self { countdowns: Table::new(machine, machine.topology().cpus, start)?, periods, random })
    }

    /// Counts an allocation of so many bytes if no mark falls in it, and returns whether that is so. `counts` says
    /// which of the two it is to be counted for.
    ///
    /// # Safety
    /// The CPU is one of the machine that the sampler was made with.
    #[inline(always)]
    pub(crate) unsafe fn passes<P>(&self, cpu: Cpu<P>, counts: Both<bool>, size: usize) -> bool {
        // SAFETY: each of that machine's CPUs has a count-down.
        let Countdown(left) = unsafe { self.countdowns.get_unchecked(cpu.id()) };
        let take = |left: &AtomicUsize, length: usize| {
            let before = left.get();
            (before > length).then(|| left.set(before - length)).is_some()
        };
        if counts.allocations && !take(&left.allocations, 1) {
            return false;
        }
        if counts.bytes && !take(&left.bytes, size) {
            cold_path();
            // It will be counted afresh.
            left.allocations.set(left.allocations.get() + usize::from(counts.allocations));
            return false;
        }
        true
    }

    /// Counts any allocation, and returns how much it stands for: a period for each mark that falls in it.
    pub(crate) fn count<P>(&self, cpu: Cpu<P>, counts: Both<bool>, size: usize) -> Both {
        let Countdown(left) = &self.countdowns[cpu.id()];
        Both {
            allocations: self.advance(&left.allocations, counts.allocations.into(), self.periods.allocations),
            bytes: self.advance(&left.bytes, if counts.bytes { size } else { 0 }, self.periods.bytes),
        }
    }

    fn advance(&self, left: &AtomicUsize, mut length: usize, period: usize) -> usize {
        let mut marks = 0;
        while let Some(rest) = length.checked_sub(left.get()) {
            // Inside one allocation it does not matter where the marks are, but only how many.
            marks += 1 + rest / period;
            length = rest % period;
            left.set(gap(&self.random, period));
        }
        left.set(left.get() - length);
        marks.saturating_mul(period)
    }
}

//! The generic timer: the clock, and each core's tick.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use aarch64_cpu::asm::barrier;
use aarch64_cpu::registers::{CNTFRQ_EL0, CNTV_CTL_EL0, CNTV_CVAL_EL0, CNTVCT_EL0, Readable, Writeable};

/// The time between ticks, unless it has been [set](set_period).
pub const PERIOD: Duration = Duration::from_millis(20);

static PERIOD_NANOS: AtomicU64 = AtomicU64::new(PERIOD.as_nanos() as u64);

const NANOS: u64 = 1_000_000_000;

fn frequency() -> u64 {
    CNTFRQ_EL0.get().max(1)
}

fn counter() -> u64 {
    // Without this, the counter may be read before the instructions that come before it.
    barrier::isb(barrier::SY);
    CNTVCT_EL0.get()
}

/// The time since the machine was reset.
pub fn now() -> Duration {
    let (ticks, frequency) = (counter(), frequency());
    Duration::new(ticks / frequency, (ticks % frequency * NANOS / frequency) as u32)
}

/// Changes the time between ticks on every core, from its next tick on. It is at most a second.
pub fn set_period(period: Duration) {
    PERIOD_NANOS.store(period.as_nanos().min(NANOS.into()) as u64, Relaxed);
}

/// Asks for this core's next tick, which also ends the last one's interrupt.
pub(crate) fn arm() {
    CNTV_CVAL_EL0.set(counter() + PERIOD_NANOS.load(Relaxed) * frequency() / NANOS);
    CNTV_CTL_EL0.write(CNTV_CTL_EL0::ENABLE::SET);
    barrier::isb(barrier::SY);
}

pub(crate) fn stop() {
    CNTV_CTL_EL0.set(0);
}

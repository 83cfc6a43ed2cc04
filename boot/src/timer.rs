//! The generic timer: the clock, and each core's tick.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use aarch64_cpu::asm::barrier;
use aarch64_cpu::registers::{CNTFRQ_EL0, CNTV_CTL_EL0, CNTV_CVAL_EL0, CNTVCT_EL0, Readable, Writeable};

use crate::cpu;

/// The time between ticks, unless it has been [set](set_period).
pub const PERIOD: Duration = Duration::from_millis(20);

static PERIOD_NANOS: AtomicU64 = AtomicU64::new(PERIOD.as_nanos() as u64);

const NANOS: u64 = 1_000_000_000;

/// In hertz, and never 0.
static FREQUENCY: AtomicU64 = AtomicU64::new(1);

/// Notes the counter's frequency, which the device tree states if the firmware has not set it.
/// Returns whether either has.
pub(crate) fn init(stated: Option<u32>) -> bool {
    let hertz = stated.unwrap_or(CNTFRQ_EL0.get() as u32);
    FREQUENCY.store(hertz.max(1).into(), Relaxed);
    hertz != 0
}

fn frequency() -> u64 {
    FREQUENCY.load(Relaxed)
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

/// Waits without interrupts until `done` is true. Returns whether it became so in time.
pub(crate) fn poll(patience: Duration, mut done: impl FnMut() -> bool) -> bool {
    let deadline = now() + patience;
    while now() < deadline {
        if done() {
            return true;
        }
        cpu::relax();
    }
    done()
}

/// Changes the time between ticks on every core, from its next tick on. It is at most a second.
pub fn set_period(period: Duration) {
    PERIOD_NANOS.store(period.as_nanos().min(NANOS.into()) as u64, Relaxed);
}

/// Asks for this core's next tick, which also ends the last one's interrupt.
pub(crate) fn arm() {
    arm_in(PERIOD_NANOS.load(Relaxed));
}

/// Asks for a tick in at most a second.
pub(crate) fn arm_in(nanos: u64) {
    CNTV_CVAL_EL0.set(counter() + nanos * frequency() / NANOS);
    CNTV_CTL_EL0.write(CNTV_CTL_EL0::ENABLE::SET);
    barrier::isb(barrier::SY);
}

/// Whether the tick that was asked for is due, and has not been handled.
pub(crate) fn is_due() -> bool {
    CNTV_CTL_EL0.is_set(CNTV_CTL_EL0::ISTATUS)
}

pub(crate) fn stop() {
    CNTV_CTL_EL0.set(0);
}

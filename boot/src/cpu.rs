//! The core that the caller is on.
//!
//! The `asm!` here does not say `nomem`, as `aarch64-cpu`'s does: with that, the compiler moves
//! memory accesses out of the section that masking is meant to guard.

use core::arch::asm;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use aarch64_cpu::registers::{DAIF, Readable};
use spin::RelaxStrategy;

pub(crate) static ENTRY_LEVEL: AtomicUsize = AtomicUsize::new(0);

/// The exception level at which the kernel was entered: 1 or 2.
pub fn entry_level() -> usize {
    ENTRY_LEVEL.load(Relaxed)
}

/// The core's number: its index in [`Machine::cores`](crate::Machine::cores).
#[inline(always)]
pub fn id() -> usize {
    let id;
    // SAFETY: this reads a register that `set_up_core` wrote. Code never changes core.
    unsafe { asm!("mrs {}, tpidr_el1", out(reg) id, options(pure, nomem, nostack, preserves_flags)) };
    id
}

/// Runs `f` with interrupts masked, and then puts the mask back as it was.
#[inline(always)]
pub fn masked<T>(f: impl FnOnce() -> T) -> T {
    let daif: u64;
    // SAFETY: masking is harmless.
    unsafe { asm!("mrs {}, daif", "msr daifset, #2", out(reg) daif, options(nostack, preserves_flags)) };
    let result = f();
    // SAFETY: this unmasks only if the caller had interrupts unmasked.
    unsafe { asm!("msr daif, {}", in(reg) daif, options(nostack, preserves_flags)) };
    result
}

/// Whether interrupts are unmasked. In a handler they never are.
#[inline]
pub fn interrupts_enabled() -> bool {
    !DAIF.is_set(DAIF::I)
}

/// # Safety
/// The caller is not in a [`masked`] section or a handler.
pub(crate) unsafe fn enable_interrupts() {
    // SAFETY: the caller's promise.
    unsafe { asm!("msr daifclr, #2", options(nostack, preserves_flags)) };
}

/// Sleeps until `done` is true. Whoever makes it so must [wake](crate::smp::wake) this core.
pub fn wait_until(mut done: impl FnMut() -> bool) {
    // An interrupt that comes after the test stays pending, and so ends the `wfi` at once.
    let mut done_or_sleep = || {
        let is_done = done();
        if !is_done {
            sleep();
        }
        is_done
    };
    while !masked(&mut done_or_sleep) {
        // The architecture promises to take a pending interrupt only at a barrier like this one. Without
        // it, a core may mask again first, and never run the handler that it waits for.
        // SAFETY: a barrier only.
        unsafe { asm!("isb", options(nostack, preserves_flags)) };
    }
}

/// Waits until an interrupt is pending, masked or not.
pub(crate) fn sleep() {
    // SAFETY: this only waits.
    unsafe { asm!("dsb sy", "wfi", options(nostack, preserves_flags)) };
}

/// A lock that does not mask interrupts, and whose waiters [yield](Yield).
pub type Mutex<T> = spin::mutex::SpinMutex<T, Yield>;

/// A value that is set once. A core that finds another setting it [yields](Yield).
pub type Once<T> = spin::once::Once<T, Yield>;

/// Lets another core get on. Every turn of a loop that waits for one, and does not
/// [sleep](wait_until), must call this: an emulator may run the cores one at a time.
#[inline(always)]
pub fn relax() {
    // SAFETY: a hint.
    unsafe { asm!("yield", options(nomem, nostack, preserves_flags)) };
}

/// Waits for a lock with `yield`, which lets an emulator run the holder. `isb`, which `spin` uses
/// by default, does not.
pub struct Yield;

impl RelaxStrategy for Yield {
    #[inline(always)]
    fn relax() {
        relax();
    }
}

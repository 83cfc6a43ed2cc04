//! Counting instructions. Under QEMU's `-icount shift=0` each takes a nanosecond, so the clock does it.

use flagstone_boot::{cpu, timer};

/// A real call, so that every reading costs the same.
#[inline(never)]
fn nanoseconds() -> i64 {
    timer::now().as_nanos() as i64
}

/// Runs `f`, and adds its nanoseconds to a sum, less those of reading the clock. The clock's steps
/// are coarser than a short call, so only the sum over many means anything.
#[inline(always)]
pub fn add_time<T>(sum: &mut i64, f: impl FnOnce() -> T) -> T {
    cpu::masked(|| {
        let before = nanoseconds();
        let start = nanoseconds();
        let result = f();
        *sum += (nanoseconds() - start) - (start - before);
        result
    })
}

/// Whether a loop of a known number of instructions takes that many nanoseconds.
pub fn counts_instructions() -> bool {
    const TURNS: i64 = 500_000;
    let is_exact = |_: &usize| {
        let start = nanoseconds();
        // SAFETY: this only counts a register down.
        unsafe { core::arch::asm!("2: subs {0}, {0}, #1", "b.ne 2b", inout(reg) TURNS => _, options(nomem, nostack)) };
        (nanoseconds() - start - 2 * TURNS).abs() < TURNS / 250
    };
    (0..5).filter(is_exact).count() >= 4
}

//! QEMU's 32-bit `virt` board in machine mode: the part that any kernel has already.

use core::arch::{asm, global_asm};
use core::fmt::{self, Write};
use core::ptr::with_exposed_provenance_mut as at;

pub const HARTS: usize = 4;

const UART: usize = 0x1000_0000;
const POWER: usize = 0x10_0000;
const MTIME: usize = 0x200_bff8;
const MTIMECMP: usize = 0x200_4000;
const MSTATUS_MIE: usize = 1 << 3;
const MIE_TIMER: usize = 1 << 7;
const MCAUSE_TIMER: usize = 1 << 31 | 7;
/// A millisecond.
const TICK: u32 = 10_000;

global_asm!(include_str!("entry.S"), main = sym crate::main, trap = sym trap);

pub fn hart_id() -> usize {
    let id;
    // SAFETY: reading the register changes nothing.
    unsafe { asm!("csrr {}, mhartid", out(reg) id, options(nomem, nostack)) };
    id
}

/// Neither `asm!` is `nomem`, so the compiler keeps the memory accesses of `f` between them.
pub fn without_interrupts<T>(f: impl FnOnce() -> T) -> T {
    let before: usize;
    // SAFETY: masking interrupts only puts them off.
    unsafe { asm!("csrrc {}, mstatus, {}", out(reg) before, in(reg) MSTATUS_MIE) };
    let result = f();
    // SAFETY: they are unmasked only if they were.
    unsafe { asm!("csrs mstatus, {}", in(reg) before & MSTATUS_MIE) };
    result
}

pub fn start_timer() {
    set_alarm();
    // SAFETY: `entry.S` has installed the handler.
    unsafe { asm!("csrs mie, {}", "csrs mstatus, {}", in(reg) MIE_TIMER, in(reg) MSTATUS_MIE) };
}

/// The clock's low half lasts seven minutes, which is longer than this kernel runs.
fn set_alarm() {
    // SAFETY: these are the clock and this hart's own alarm.
    unsafe { at::<[u32; 2]>(MTIMECMP).add(hart_id()).write_volatile([at::<u32>(MTIME).read_volatile() + TICK, 0]) };
}

pub fn wait_for_interrupt() {
    // SAFETY: it only waits.
    unsafe { asm!("wfi") };
}

extern "C" fn trap(cause: usize, address: usize) {
    assert_eq!(cause, MCAUSE_TIMER, "a trap at {address:#x}");
    crate::on_tick();
    set_alarm();
}

pub struct Console;

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: this is the UART's data register, which in QEMU is always ready.
        text.bytes().for_each(|byte| unsafe { at::<u8>(UART).write_volatile(byte) });
        Ok(())
    }
}

/// Prints the last words, and ends QEMU with the status.
pub fn exit(status: u32, why: fmt::Arguments) -> ! {
    _ = writeln!(Console, "{why}");
    loop {
        // SAFETY: this is the register that powers the board off.
        unsafe { at::<u32>(POWER).write_volatile(if status == 0 { 0x5555 } else { status << 16 | 0x3333 }) };
    }
}

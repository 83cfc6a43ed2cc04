//! Accesses that are allowed to fault. They are for threads: in a handler, such a fault is fatal.
//!
//! The kernel's [handler](crate::page_fault) comes first, so a probe of a guard page is reported as any other access is.

pub use crate::fault::Fault;
use crate::fault::Frame;

/// What a probe returns in x0 and x1.
#[repr(C)]
struct Outcome {
    /// The value read, or the address that faulted.
    value: usize,
    /// 0, or the syndrome of the fault.
    esr: u64,
}

// Each is one instruction that may fault, with x30 leading back to Rust.
core::arch::global_asm!(
    ".section .text.probes, \"ax\"",
    ".global probe_read, probe_read32, probe_write, probe_semihost, probe_jump, probes_end",
    // These two appear in backtraces.
    ".type probe_read, %function; .type probe_write, %function",
    "probe_read:     ldrb w0, [x0]; mov x1, xzr; ret; .size probe_read, . - probe_read",
    "probe_read32:   ldr w0, [x0];  mov x1, xzr; ret",
    "probe_write:    strb w1, [x0]; mov x1, xzr; ret; .size probe_write, . - probe_write",
    "probe_semihost: hlt #0xf000;   mov x1, xzr; ret",
    // A jump faults at its target, so it is known by a mark in x16 instead.
    "probe_jump:     adr x16, probes_end; mov x1, xzr; br x0",
    "probes_end:",
);

unsafe extern "C" {
    fn probe_read(address: usize) -> Outcome;
    fn probe_read32(address: usize) -> Outcome;
    fn probe_write(address: usize, byte: u8) -> Outcome;
    fn probe_semihost(operation: usize, parameters: *const ()) -> Outcome;
    fn probe_jump(address: usize) -> Outcome;
    fn probes_end();
}

impl Outcome {
    fn result(self) -> Result<usize, Fault> {
        if self.esr == 0 { Ok(self.value) } else { Err(Fault { esr: self.esr, address: self.value }) }
    }
}

/// If a thread faulted in a probe, makes the probe return the fault.
pub(crate) fn recover(frame: &mut Frame, fault: Fault) -> bool {
    let (start, end) = (probe_read as *const () as usize, probes_end as *const () as usize);
    let in_thread = frame.spsr & 1 == 0;
    let probing = in_thread && ((start..end).contains(&frame.pc) || frame.x[16] == end && frame.x[0] == frame.pc);
    if probing {
        (frame.x[0], frame.x[1], frame.x[16], frame.pc) = (fault.address, fault.esr as usize, 0, frame.x[30]);
    }
    probing
}

/// Reads a byte from any address. Reading a device's register may change the device.
pub fn read(address: usize) -> Result<u8, Fault> {
    // SAFETY: a fault is caught, and the compiler assumes nothing about the byte.
    unsafe { probe_read(address) }.result().map(|byte| byte as u8)
}

/// Reads 32 bits, which is the only size that some devices allow.
pub(crate) fn read_word(address: usize) -> Result<u32, Fault> {
    // SAFETY: a fault is caught, and the compiler assumes nothing about the word.
    unsafe { probe_read32(address) }.result().map(|word| word as u32)
}

/// Writes a byte to any address.
///
/// # Safety
/// If the write succeeds, nothing relied on that byte.
pub unsafe fn write(address: usize, byte: u8) -> Result<(), Fault> {
    // SAFETY: the caller's promise, and a fault is caught.
    unsafe { probe_write(address, byte) }.result().map(drop)
}

/// Calls the code at an address.
///
/// # Safety
/// If it can be executed, it is a lone `ret`.
pub unsafe fn execute(address: usize) -> Result<(), Fault> {
    // SAFETY: the caller's promise, and a fault is caught.
    unsafe { probe_jump(address) }.result().map(drop)
}

/// Makes a semihosting call, which is an undefined instruction if nobody listens.
///
/// # Safety
/// The parameters are what the operation reads, and it writes nothing.
pub(crate) unsafe fn semihost(operation: usize, parameters: *const ()) -> Result<(), Fault> {
    // SAFETY: the caller's promise, and a fault is caught.
    unsafe { probe_semihost(operation, parameters) }.result().map(drop)
}

/// Asks the MMU about an access without making it. Returns the fault's status, if there is one.
macro_rules! translate {
    ($operation:literal, $address:expr) => {
        crate::cpu::masked(|| {
            let result: u64;
            // SAFETY: this only sets PAR_EL1, which no handler can change before it is read.
            unsafe { core::arch::asm!(concat!("at ", $operation, ", {0}"), "isb", "mrs {0}, par_el1", inout(reg) $address as u64 => result, options(nostack, preserves_flags)) };
            (result & 1 == 1).then_some(result >> 1 & 0x3f)
        })
    };
}

/// Whether an address could be read.
pub fn is_mapped(address: usize) -> bool {
    translate!("s1e1r", address).is_none()
}

/// The fault that a write to an address would take, found without writing.
pub fn check_write(address: usize) -> Result<(), Fault> {
    translate!("s1e1w", address).map_or(Ok(()), |status| Err(Fault::on_write(address, status)))
}

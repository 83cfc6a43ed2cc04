//! Taking exceptions, and passing each to its handler.

use core::mem::offset_of;

use aarch64_cpu::registers::{ESR_EL1, FAR_EL1, Readable};

use crate::fault::{Fault, Frame};
use crate::{fatal, irq, page_fault, probe, smp};

const SYNCHRONOUS: usize = 0;
const IRQ: usize = 1;
const FIQ: usize = 2;
const SERROR: usize = 3;
const FROM_EL0: usize = 4;
/// A synchronous exception in a handler that has too little stack left to go on from.
const OUT_OF_STACK: usize = 5;

/// How much of the exception stack it takes to report a fault.
const ROOM_FOR_A_FAULT: usize = 12 << 10;

core::arch::global_asm!(
    include_str!("exception.S"),
    FRAME_SIZE = const size_of::<Frame>(),
    PC = const offset_of!(Frame, pc),
    SYNCHRONOUS = const SYNCHRONOUS,
    IRQ = const IRQ,
    FIQ = const FIQ,
    SERROR = const SERROR,
    FROM_EL0 = const FROM_EL0,
    OUT_OF_STACK = const OUT_OF_STACK,
    ROOM_FOR_A_FAULT = const ROOM_FOR_A_FAULT,
    handle = sym handle,
);

extern "C" fn handle(frame: &mut Frame, kind: usize) {
    match kind {
        IRQ => irq::handle(smp::answer),
        SYNCHRONOUS | OUT_OF_STACK => {
            let fault = Fault { esr: ESR_EL1.get(), address: FAR_EL1.get() as usize };
            if kind == OUT_OF_STACK || !(page_fault::resolve(frame, fault) || probe::recover(frame, fault)) {
                fatal::fault(format_args!("{fault} (esr {:#x})", fault.esr), fault.address(), frame);
            }
        }
        SERROR => fatal::fault(format_args!("system error (esr {:#x})", ESR_EL1.get()), None, frame),
        FIQ => fatal::fault(format_args!("unexpected fast interrupt"), None, frame),
        _ => fatal::fault(format_args!("exception from EL0"), None, frame),
    }
}

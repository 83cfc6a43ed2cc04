//! Loads and stores that find their page unmapped, which the kernel may be able to put right.

use crate::cpu::Once;
use crate::fault::{Fault, Frame};
use crate::{remap, symbols};

static HANDLER: Once<fn(&PageFault) -> bool> = Once::new();

/// An access to an unmapped page.
pub struct PageFault<'a> {
    /// What it was to read or write.
    pub address: usize,
    /// Which of the two it was to do.
    pub is_write: bool,
    frame: &'a Frame,
}

impl PageFault<'_> {
    /// The address of the instruction.
    pub fn pc(&self) -> usize {
        self.frame.pc
    }

    /// That, and the address of each call that led to it.
    pub fn backtrace(&self) -> impl Iterator<Item = usize> {
        symbols::backtrace(self.frame)
    }
}

/// Has `handler` told of each one from now on, on any core, be it a thread's or an interrupt handler's. If it
/// returns true the instruction is run again. Only the first call has an effect.
pub fn set_handler(handler: fn(&PageFault) -> bool) {
    HANDLER.call_once(|| handler);
}

/// Returns whether it was such a fault, and the instruction can be run again.
pub(crate) fn resolve(frame: &Frame, fault: Fault) -> bool {
    let page_fault = PageFault { address: fault.address, is_write: fault.is_write(), frame };
    fault.is_of_unmapped_data()
        && (remap::is_mapped_after_all(fault.address) || HANDLER.get().is_some_and(|handler| handler(&page_fault)))
}

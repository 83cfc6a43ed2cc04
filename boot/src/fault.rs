//! What an exception leaves behind: the registers, and the cause of a fault.

use core::fmt;
use core::ops::RangeInclusive;

use aarch64_cpu::registers::ESR_EL1;

/// The registers of the code that was interrupted. The kernel uses no floating point.
#[repr(C, align(16))]
pub(crate) struct Frame {
    pub(crate) x: [usize; 31],
    pub(crate) sp: usize,
    pub(crate) pc: usize,
    pub(crate) spsr: usize,
}

/// A synchronous exception. It displays as `permission fault on a write to 0x…` and the like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub(crate) esr: u64,
    pub(crate) address: usize,
}

const INSTRUCTION_ABORT: u64 = 0x21;
const DATA_ABORT: u64 = 0x25;
const WRITE_NOT_READ: u64 = 1 << 6;
/// One status for each level.
const TRANSLATION_FAULT: RangeInclusive<u64> = 0x04..=0x07;

impl Fault {
    pub(crate) fn on_write(address: usize, status: u64) -> Self {
        Self { esr: ESR_EL1::EC.val(DATA_ABORT).value | WRITE_NOT_READ | status, address }
    }

    fn class(self) -> u64 {
        ESR_EL1::EC.read(self.esr)
    }

    pub(crate) fn is_write(self) -> bool {
        self.esr & WRITE_NOT_READ != 0
    }

    /// Whether a load or a store has found no translation.
    pub(crate) fn is_of_unmapped_data(self) -> bool {
        self.class() == DATA_ABORT && TRANSLATION_FAULT.contains(&(self.esr & 0x3f))
    }

    /// The address of an access that was refused.
    pub(crate) fn address(self) -> Option<usize> {
        matches!(self.class(), INSTRUCTION_ABORT | DATA_ABORT).then_some(self.address)
    }

    /// Why an access was refused, or else what the exception was.
    pub fn cause(self) -> &'static str {
        match (self.class(), self.esr & 0x3f) {
            (INSTRUCTION_ABORT | DATA_ABORT, status) => match status {
                0x00..=0x03 => "address size fault",
                _ if TRANSLATION_FAULT.contains(&status) => "translation fault",
                0x08..=0x0b => "access flag fault",
                0x0c..=0x0f => "permission fault",
                0x10..=0x17 => "external abort",
                0x21 => "alignment fault",
                _ => "abort",
            },
            (0x00, _) => "undefined instruction",
            (0x07, _) => "use of floating point",
            (0x22, _) => "misaligned program counter",
            (0x26, _) => "misaligned stack pointer",
            (0x3c, _) => "breakpoint instruction",
            _ => "synchronous exception",
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let access = match self.class() {
            INSTRUCTION_ABORT => "a jump to",
            DATA_ABORT if self.is_write() => "a write to",
            DATA_ABORT => "a read of",
            _ => return f.write_str(self.cause()),
        };
        write!(f, "{} on {access} {:#x}", self.cause(), self.address)
    }
}

//! Calls on the debugger or emulator. Without one they fail, which only a thread survives.

use crate::probe;

const SYS_WRITEC: usize = 0x03;
pub(crate) const SYS_WRITE0: usize = 0x04;
pub(crate) const SYS_EXIT: usize = 0x18;
/// The reason for `SYS_EXIT` that comes with a status.
pub(crate) const APPLICATION_EXIT: usize = 0x2_0026;

/// Whether anybody answers.
pub(crate) fn is_present() -> bool {
    // SAFETY: the call reads up to a zero byte.
    unsafe { probe::semihost(SYS_WRITE0, c"".as_ptr().cast()) }.is_ok()
}

pub(crate) fn put(byte: u8) {
    // SAFETY: the call reads one byte.
    _ = unsafe { probe::semihost(SYS_WRITEC, (&raw const byte).cast()) };
}

/// Returns only if nobody answers.
pub(crate) fn exit(status: u8) {
    // SAFETY: the call reads two words.
    _ = unsafe { probe::semihost(SYS_EXIT, [APPLICATION_EXIT, status.into()].as_ptr().cast()) };
}

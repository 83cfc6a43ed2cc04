//! The memory that every run's pages come from, and the patterns that show who wrote to it.

use std::sync::LazyLock;
use std::{io, ptr, slice};

use crate::PAGE_SIZE;

/// How many bytes there are. The host provides only those that are touched.
pub const SIZE: usize = 1 << 30;

/// The first byte, which is aligned to [`SIZE`]. Runs take turns, and each has all the memory.
pub fn start() -> *mut u8 {
    static START: LazyLock<usize> = LazyLock::new(|| {
        // Where the host grants this wish, addresses are the same in every run, and easy to read.
        let wish = ptr::without_provenance_mut((1 << 40) - SIZE);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: without MAP_FIXED, a new mapping replaces nothing.
        let area = unsafe { libc::mmap(wish, 3 * SIZE, libc::PROT_NONE, flags, -1, 0) };
        assert!(area != libc::MAP_FAILED, "cannot map memory: {}", io::Error::last_os_error());
        // What is left on either side stays out of bounds.
        let start = area.map_addr(|address| (address + 1).next_multiple_of(SIZE));
        // SAFETY: the range is inside the new mapping.
        let status = unsafe { libc::mprotect(start, SIZE, libc::PROT_READ | libc::PROT_WRITE) };
        assert!(status == 0, "cannot map memory: {}", io::Error::last_os_error());
        start.expose_provenance()
    });
    ptr::with_exposed_provenance_mut(*START)
}

/// A page of one byte, to compare with. Eight of either pattern's bytes make a pointer that leads nowhere.
pub struct Pattern([u8; PAGE_SIZE]);

/// What a live block holds.
pub static USER_DATA: Pattern = Pattern([0x5a; _]);

/// What a page holds when it is taken, and after it is given back.
pub static POISON: Pattern = Pattern([0xaa; _]);

fn pointer_to(address: usize, len: usize) -> *mut u8 {
    assert!(address >= start().addr() && address + len <= start().addr() + SIZE);
    start().with_addr(address)
}

impl Pattern {
    /// Writes the pattern over some bytes.
    pub fn fill(&self, address: usize, len: usize) {
        // SAFETY: the bytes are in the mapping, where the grader keeps nothing of its own.
        unsafe { pointer_to(address, len).write_bytes(self.0[0], len) }
    }

    /// The offset of the first of these bytes that no longer has the pattern.
    pub fn first_change(&self, address: usize, len: usize) -> Option<usize> {
        // SAFETY: the bytes are in the mapping, and the one thread writes none of them meanwhile.
        let bytes = unsafe { slice::from_raw_parts(pointer_to(address, len), len) };
        let is_intact = bytes.chunks(PAGE_SIZE).all(|chunk| *chunk == self.0[..chunk.len()]);
        if is_intact { None } else { bytes.iter().position(|&byte| byte != self.0[0]) }
    }
}

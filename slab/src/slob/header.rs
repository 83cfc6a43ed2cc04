//! What comes before a slot whose size or cache could not be told otherwise.
//!
//! A kmalloc block has its size and a check on that. A debugged block has its cache's address as
//! well, and shares its page only with others that do, so that such a page can be read from end
//! to end. A named cache's objects have no header.

use super::Slob;
use crate::address::at;
use crate::{KmemCache, Platform};

pub(super) const SIZED: usize = 8;
pub(super) const DEBUGGED: usize = 16;

fn check(block: usize, size: u32) -> u32 {
    (block as u32 ^ size).rotate_left(13) ^ 0x510b_510b
}

/// The size of the block that starts at an address, if a header there says so.
///
/// # Safety
/// The 8 bytes there can be read.
pub(super) unsafe fn size_at(block: usize) -> Option<usize> {
    // SAFETY: the caller's promise.
    let [size, found] = unsafe { at::<[u32; 2]>(block).read_volatile() };
    (found == check(block, size) && size > 0).then_some(size as usize)
}

/// The address of a debugged block's cache.
///
/// # Safety
/// The block has an intact header of that kind.
pub(super) unsafe fn cache_at(block: usize) -> usize {
    // SAFETY: the caller's promise.
    unsafe { at::<usize>(block + SIZED).read() }
}

impl<P: Platform> KmemCache<P, Slob> {
    /// How many bytes come before each slot.
    #[inline(always)]
    pub(super) fn header<const CARE: bool>(&self) -> usize {
        // Without `CARE` the cache is not debugged, and saying so spares the tests for that.
        if CARE { self.backend.header } else { self.backend.header & SIZED }
    }

    /// Writes a new block's header, and returns its slot.
    ///
    /// # Safety
    /// The block is new, and the caller's.
    #[inline(always)]
    pub(super) unsafe fn write_header<const CARE: bool>(&self, block: usize, bytes: usize) -> usize {
        let header = self.header::<CARE>();
        // SAFETY: the caller's promise.
        unsafe {
            if header >= SIZED {
                at::<[u32; 2]>(block).write([bytes as u32, check(block, bytes as u32)]);
            }
            if header == DEBUGGED {
                at::<usize>(block + SIZED).write(self.address());
            }
        }
        block + header
    }

    /// The size of the block around a slot.
    ///
    /// # Safety
    /// The slot is this cache's, and is in use. `header` is this cache's header size.
    #[inline(always)]
    pub(super) unsafe fn block_size(&self, slot: usize, header: usize) -> usize {
        // SAFETY: the caller's promise.
        if header == 0 { self.size } else { unsafe { at::<u32>(slot - header).read() as usize } }
    }
}

/// Makes sure that a header is not taken for one again.
///
/// # Safety
/// The block has a header, and is being freed.
#[inline(always)]
pub(super) unsafe fn erase(block: usize) {
    // SAFETY: the caller's promise.
    unsafe { at::<u64>(block).write(0) };
}

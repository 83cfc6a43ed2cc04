//! The header of a kmalloc block: its size, and a check on that. A named cache's objects have none.

use crate::raw::memory::at;

/// How many bytes a header has.
pub(super) const HEADER: usize = 8;

fn check(block: usize, size: u32) -> u32 {
    (block as u32 ^ size).rotate_left(13) ^ 0x510b_510b
}

/// # Safety
/// The block is new, and the caller's.
#[inline(always)]
pub(super) unsafe fn write(block: usize, bytes: usize) {
    // SAFETY: no block is smaller than a header.
    unsafe { at::<[u32; 2]>(block).write([bytes as u32, check(block, bytes as u32)]) }
}

/// The size of a block.
///
/// # Safety
/// The block has a header, and is in use.
#[inline(always)]
pub(super) unsafe fn size_of_block(block: usize) -> usize {
    // SAFETY: the header stays as `write` left it until the block is freed.
    unsafe { at::<u32>(block).read() as usize }
}

/// The size of the block that starts at an address, if what is there passes for a header.
///
/// # Safety
/// The 8 bytes there can be read.
pub(super) unsafe fn size_at(address: usize) -> Option<usize> {
    // SAFETY: any bytes make two numbers.
    let [size, found] = unsafe { at::<[u32; 2]>(address).read_volatile() };
    (found == check(address, size) && size > 0).then_some(size as usize)
}

/// Makes sure that a header is not taken for one again.
///
/// # Safety
/// The block has a header, and is being freed.
#[inline(always)]
pub(super) unsafe fn erase(block: usize) {
    // SAFETY: the block is still the caller's.
    unsafe { at::<u64>(block).write(0) }
}

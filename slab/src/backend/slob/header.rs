//! The header of a kmalloc block: its size, and a check on that. A named cache's objects have none.

#![deny(unsafe_code)]

/// How many bytes a header has.
pub(super) const HEADER: usize = size_of::<Header>();

#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(super) struct Header {
    size: u32,
    check: u32,
}

impl Header {
    /// What a freed block is left with, so that its header is not taken for one again.
    pub(super) const ERASED: Self = Self { size: 0, check: 0 };

    /// The header of the block at that address. `size` is what was asked for, plus the header.
    #[inline]
    pub(super) fn new(block: usize, size: usize) -> Self {
        Self { size: size as u32, check: ((block ^ size) as u32).rotate_left(13) ^ 0x510b_510b }
    }

    #[inline]
    pub(super) fn size(self) -> usize {
        self.size as usize
    }

    /// Whether these bytes pass for the header of a block at that address.
    pub(super) fn is_of(self, block: usize) -> bool {
        self.size > 0 && self.check == Self::new(block, self.size()).check
    }
}

//! The blocks of one page.
//!
//! Free blocks are linked in address order, each starting with its size and the offset of the
//! next. Sizes and offsets are multiples of 8, so any remainder can hold those two.

use core::marker::PhantomData;
use core::ops::Range;

use crate::Platform;
use crate::address::{align_up, at};
use crate::page::Page;
use crate::spec::WORD;
use crate::sync::Relaxed;

#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Free {
    size: u32,
    next: u32,
}

/// A block to be found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Want {
    pub(super) bytes: usize,
    /// How far into the block the byte that must be aligned is.
    pub(super) lead: usize,
    pub(super) align: usize,
}

impl Want {
    /// Where the block starts, if it is to start no sooner than `from`.
    #[inline(always)]
    pub(super) fn start(self, from: usize) -> usize {
        align_up(from + self.lead, self.align) - self.lead
    }
}

/// Invariant: `page` is one of SLOB's shared pages, and SLOB's lock is held or nobody else knows
/// of it. Its `freelist` is the offset of its first free block, and no free block is larger than
/// its `active`.
pub(super) struct Blocks<'a, P> {
    page: &'a Page,
    base: usize,
    _platform: PhantomData<P>,
}

impl<'a, P: Platform> Blocks<'a, P> {
    /// The offset that ends the list. It sorts after every block.
    const END: usize = P::PAGE_SIZE;

    /// # Safety
    /// The invariant holds for as long as the result is used.
    #[inline(always)]
    pub(super) unsafe fn of(page: &'a Page) -> Self {
        Self { page, base: page.s_mem.get(), _platform: PhantomData }
    }

    #[inline(always)]
    fn head(&self) -> usize {
        self.page.freelist.get() as usize
    }

    /// No free block is larger.
    #[inline(always)]
    pub(super) fn bound(&self) -> usize {
        self.page.active.get() as usize
    }

    #[inline(always)]
    pub(super) fn is_full(&self) -> bool {
        self.head() == Self::END
    }

    /// The size of the free block at an offset, and the offset of the next.
    #[inline(always)]
    fn read(&self, offset: usize) -> (usize, usize) {
        // SAFETY: by the invariant; offsets come from the list.
        let Free { size, next } = unsafe { at::<Free>(self.base + offset).read() };
        (size as usize, next as usize)
    }

    #[inline(always)]
    fn write(&self, offset: usize, size: usize, next: usize) {
        // SAFETY: by the invariant; the block at that offset is free.
        unsafe { at::<Free>(self.base + offset).write(Free { size: size as u32, next: next as u32 }) };
    }

    /// Makes `next` follow the free block at `before`, or come first if that is `END`.
    #[inline(always)]
    fn link(&self, before: usize, next: usize) {
        if before == Self::END {
            self.page.freelist.set(next as u64)
        } else {
            self.write(before, self.read(before).0, next)
        }
    }

    /// Makes the whole page one free block.
    #[inline(always)]
    pub(super) fn init(&self) {
        self.write(0, P::PAGE_SIZE, Self::END);
        self.page.freelist.set(0);
        self.page.active.set(P::PAGE_SIZE as u32);
    }

    /// Cuts a block out of the first free one that has the room, and returns its address. If
    /// none has, the error is the size of the largest.
    #[doc(alias = "slob_page_alloc")]
    #[inline(always)]
    pub(super) fn take(&self, want: Want) -> Result<usize, usize> {
        let (mut before, mut offset, mut largest) = (Self::END, self.head(), 0);
        while offset != Self::END {
            let (size, mut next) = self.read(offset);
            let (start, limit) = (want.start(self.base + offset) - self.base, offset + size);
            let end = start + want.bytes;
            if end <= limit {
                if end < limit {
                    self.write(end, limit - end, next);
                    next = end;
                }
                if start > offset {
                    self.write(offset, start - offset, next)
                } else {
                    self.link(before, next)
                }
                return Ok(self.base + start);
            }
            (before, offset, largest) = (offset, next, largest.max(size));
        }
        Err(largest)
    }

    /// Frees a block, joining it with its free neighbours. Returns how many those were, and
    /// the size of the block that results.
    ///
    /// # Safety
    /// The block is in this page, and is given up.
    #[doc(alias = "slob_free")]
    #[inline(always)]
    pub(super) unsafe fn put(&self, block: usize, bytes: usize) -> (usize, usize) {
        let (mut start, mut size, mut joined) = (block - self.base, bytes, 0);
        let (mut before, mut before_size, mut next) = (Self::END, 0, self.head());
        while next < start {
            before = next;
            (before_size, next) = self.read(before);
        }
        if start + size == next && next != Self::END {
            let (more, after) = self.read(next);
            (size, next, joined) = (size + more, after, 1);
        }
        if before + before_size == start {
            (start, size, joined) = (before, before_size + size, joined + 1);
        } else {
            self.link(before, start);
        }
        self.write(start, size, next);
        if size > self.bound() {
            self.page.active.set(size as u32);
        }
        (joined, size)
    }

    /// The free blocks' addresses, as far as the list is sound; then the address of the damage.
    pub(super) fn free(&self) -> impl Iterator<Item = Result<Range<usize>, usize>> + use<'a, P> {
        let (this, mut next) = (Self { ..*self }, Some(self.head()));
        core::iter::from_fn(move || {
            let offset = next.take().filter(|&offset| offset < Self::END)?;
            let (size, after) = this.read(offset);
            let in_order = after == Self::END && offset + size <= after || after < Self::END && offset + size < after;
            next = (in_order && size > 0 && (size | after).is_multiple_of(WORD)).then_some(after);
            Some(next.map(|_| this.base + offset..this.base + offset + size).ok_or(this.base + offset))
        })
    }

    pub(super) fn damage(&self) -> Option<usize> {
        self.free().find_map(Result::err)
    }

    /// Gives up the blocks on a damaged list.
    pub(super) fn abandon(&self) {
        self.page.freelist.set(Self::END as u64);
    }
}

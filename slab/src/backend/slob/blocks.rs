//! The blocks of one page.
//!
//! Free blocks are linked in address order, each starting with its size and the offset of the
//! next. Sizes and offsets are multiples of 8, so any remainder can hold those two.

use core::iter;
use core::marker::PhantomData;
use core::ops::Range;

use super::ledger::Ledger;
use crate::api::platform::Platform;
use crate::api::spec::WORD;
use crate::raw::cell::{PageWord, PlainAccess};
use crate::raw::memory::{align_up, at};
use crate::raw::page::{View, page_view};

page_view! {
    /// The descriptor of a page of blocks, or of the first page of a block that has pages to itself.
    SlobPage {
        /// No free block is larger.
        bound,
        /// The offset of the first free block or, in a checked page, the address of the ledger. A
        /// block that has pages to itself keeps its size here.
        freelist,
    }
}

impl SlobPage {
    #[inline(always)]
    pub(super) fn bound(&self) -> usize {
        self.bound.get() as usize
    }

    /// The address of a checked page's ledger.
    pub(super) fn ledger_address(&self) -> usize {
        self.freelist.get() as usize
    }

    /// The block that has these pages to itself.
    pub(super) fn whole_block(&self) -> Range<usize> {
        self.first_slot()..self.first_slot() + self.freelist.get() as usize
    }

    /// Notes the address of a new page's ledger, or the size of the block that has the pages.
    ///
    /// # Safety
    /// The page is new, and that is true of it.
    #[inline(always)]
    pub(super) unsafe fn start(&self, ledger_or_size: usize) {
        self.freelist.set(ledger_or_size as u64);
    }
}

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

/// What became of a block that was freed.
pub(super) struct Joined {
    /// How many free neighbours it was joined with.
    pub(super) neighbours: usize,
    /// The size of the free block that results.
    pub(super) size: usize,
}

/// Invariant: `page` is a page of blocks whose pool's lock is held, or that nobody else knows of.
/// `first_free` is the offset of its first free block.
pub(super) struct Blocks<'a, P> {
    page: &'a SlobPage,
    base: usize,
    first_free: &'a PageWord,
    ledger: Option<Ledger<'a, P>>,
    _platform: PhantomData<P>,
}

impl<'a, P: Platform> Blocks<'a, P> {
    /// The offset that ends the list. It sorts after every block.
    const END: usize = P::PAGE_SIZE;

    /// # Safety
    /// The invariant holds for as long as the result is used, and `checked` says whether the page
    /// has a ledger.
    #[inline(always)]
    pub(super) unsafe fn of(page: &'a SlobPage, checked: bool) -> Self {
        let base = page.first_slot();
        // SAFETY: a checked page has had its ledger since it was new.
        let ledger = checked.then(|| unsafe { Ledger::at(page.ledger_address(), base) });
        let first_free = ledger.as_ref().map_or(&page.freelist, Ledger::first_free);
        Self { page, base, first_free, ledger, _platform: PhantomData }
    }

    #[inline(always)]
    fn head(&self) -> usize {
        self.first_free.get() as usize
    }

    #[inline(always)]
    pub(super) fn bound(&self) -> usize {
        self.page.bound()
    }

    #[inline(always)]
    pub(super) fn is_full(&self) -> bool {
        self.head() == Self::END
    }

    /// The size of the free block at an offset, and the offset of the next.
    ///
    /// # Safety
    /// The offset is a multiple of 8 below `END`.
    #[inline(always)]
    unsafe fn read(&self, offset: usize) -> (usize, usize) {
        // SAFETY: the word lies in the page.
        let Free { size, next } = unsafe { at::<Free>(self.base + offset).read() };
        (size as usize, next as usize)
    }

    /// # Safety
    /// A free block starts at that offset.
    #[inline(always)]
    unsafe fn write(&self, offset: usize, size: usize, next: usize) {
        // SAFETY: by the invariant, the page's free blocks are ours.
        unsafe { at::<Free>(self.base + offset).write(Free { size: size as u32, next: next as u32 }) };
    }

    /// Makes `next` follow the free block at `before`, or come first if that is `END`.
    ///
    /// # Safety
    /// Both are offsets of free blocks, or `END`.
    #[inline(always)]
    unsafe fn link(&self, before: usize, next: usize) {
        if before == Self::END {
            self.first_free.set(next as u64);
        } else {
            // SAFETY: a free block starts at `before`.
            unsafe { self.write(before, self.read(before).0, next) };
        }
    }

    /// Makes the whole page one free block.
    ///
    /// # Safety
    /// The page is new.
    #[inline(always)]
    pub(super) unsafe fn init(&self) {
        // SAFETY: all of a new page is free.
        unsafe { self.write(0, P::PAGE_SIZE, Self::END) };
        self.first_free.set(0);
        self.page.bound.set(P::PAGE_SIZE as u32);
    }

    /// Cuts a block out of the first free one that has the room, and returns its address. If none
    /// has, the bound falls to the size of the largest.
    #[doc(alias = "slob_page_alloc")]
    #[inline(always)]
    pub(super) fn take(&self, want: Want) -> Option<usize> {
        let mut before = Self::END;
        let mut offset = self.head();
        let mut largest = 0;
        while offset != Self::END {
            // SAFETY: the offset comes from the list.
            let (size, mut next) = unsafe { self.read(offset) };
            let limit = offset + size;
            let start = want.start(self.base + offset) - self.base;
            let end = start + want.bytes;
            if end <= limit {
                // SAFETY: what is left after the block, and before it, stays free.
                unsafe {
                    if end < limit {
                        self.write(end, limit - end, next);
                        next = end;
                    }
                    if start > offset { self.write(offset, start - offset, next) } else { self.link(before, next) }
                }
                self.ledger.as_ref().inspect(|ledger| ledger.toggle(self.base + start..self.base + end));
                return Some(self.base + start);
            }
            before = offset;
            offset = next;
            largest = largest.max(size);
        }
        self.page.bound.set(largest as u32);
        None
    }

    /// Frees a block, joining it with its free neighbours.
    ///
    /// # Safety
    /// The block is in this page, and is given up.
    #[doc(alias = "slob_free")]
    #[inline(always)]
    pub(super) unsafe fn put(&self, block: usize, bytes: usize) -> Joined {
        self.ledger.as_ref().inspect(|ledger| ledger.toggle(block..block + bytes));
        let mut start = block - self.base;
        let mut joined = Joined { neighbours: 0, size: bytes };
        let mut before = Self::END;
        let mut before_size = 0;
        let mut next = self.head();
        // SAFETY: every offset comes from the list, or is that of the block.
        unsafe {
            while next < start {
                before = next;
                (before_size, next) = self.read(before);
            }
            if start + bytes == next && next != Self::END {
                let (more, after) = self.read(next);
                joined = Joined { neighbours: 1, size: bytes + more };
                next = after;
            }
            if before + before_size == start {
                joined = Joined { neighbours: joined.neighbours + 1, size: before_size + joined.size };
                start = before;
            } else {
                self.link(before, start);
            }
            self.write(start, joined.size, next);
        }
        if joined.size > self.bound() {
            self.page.bound.set(joined.size as u32);
        }
        joined
    }

    /// The free blocks: by the ledger if there is one, and else as far as the list is sound.
    pub(super) fn gaps(&self) -> impl Iterator<Item = Range<usize>> {
        let listed = self.listed().take_while(|_| self.ledger.is_none()).flatten();
        self.ledger.iter().flat_map(Ledger::gaps).chain(listed)
    }

    /// The blocks on the list, as far as it is sound; then the address of the damage.
    fn listed(&self) -> impl Iterator<Item = Result<Range<usize>, usize>> {
        let mut next = Some(self.head());
        iter::from_fn(move || {
            let offset = next.take().filter(|&offset| offset < Self::END)?;
            // SAFETY: the offset is the head, or has been found to be a multiple of 8.
            let (size, after) = unsafe { self.read(offset) };
            let in_order = after == Self::END && offset + size <= after || after < Self::END && offset + size < after;
            next = (in_order && size > 0 && (size | after).is_multiple_of(WORD)).then_some(after);
            let start = self.base + offset;
            Some(next.map(|_| start..start + size).ok_or(start))
        })
    }

    /// The blocks that are in use, if the page has a ledger to tell them by.
    pub(super) fn in_use(&self) -> impl Iterator<Item = Range<usize>> {
        self.ledger.iter().flat_map(Ledger::blocks)
    }

    /// What the first word of each free block should be by the ledger, and its offset.
    fn due(&self, ledger: &Ledger<'a, P>) -> impl Iterator<Item = (usize, (usize, usize))> {
        let mut gaps = ledger.gaps().peekable();
        iter::from_fn(move || {
            let gap = gaps.next()?;
            Some((gap.start - self.base, (gap.len(), gaps.peek().map_or(Self::END, |next| next.start - self.base))))
        })
    }

    /// The address of the first free block whose size or link is bad.
    pub(super) fn damage(&self) -> Option<usize> {
        let Some(ledger) = &self.ledger else { return self.listed().find_map(Result::err) };
        // SAFETY: the ledger's gaps are the free blocks.
        self.due(ledger)
            .find(|&(offset, due)| unsafe { self.read(offset) } != due)
            .map(|(offset, _)| self.base + offset)
    }

    /// Writes a checked page's free list afresh if it is damaged, and returns where it was.
    #[inline(always)]
    pub(super) fn repair(&self) -> Option<usize> {
        self.ledger.as_ref().and_then(|ledger| self.repair_by(ledger))
    }

    fn repair_by(&self, ledger: &Ledger<'a, P>) -> Option<usize> {
        let address = self.damage()?;
        // SAFETY: the ledger's gaps are the free blocks.
        self.due(ledger).for_each(|(offset, (size, next))| unsafe { self.write(offset, size, next) });
        Some(address)
    }
}

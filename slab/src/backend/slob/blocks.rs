//! The blocks of one page.
//!
//! Free blocks are linked in address order, each starting with its size and the offset of the
//! next. Sizes and offsets are multiples of 8, so any remainder can hold those two.

use core::iter;
use core::marker::PhantomData;
use core::ops::Range;

use super::SlobCache;
use super::header::Header;
use super::kind::{ListKind, is_checked};
use super::ledger::Ledger;
use super::want::Want;
use crate::api::platform::Platform;
use crate::api::spec::WORD;
use crate::backend::context::Context;
use crate::backend::hooks::Hooks;
use crate::raw::cell::{PageWord, PlainAccess};
use crate::raw::list::{Listed, Unlisted};
use crate::raw::memory::{RawCell, at, cells_at};
use crate::raw::page::{View, page_view};
use crate::raw::pages::Source;
use crate::raw::slab::{EmptySlab, NewSlab};
use crate::raw::slot::{Slot, SlotRef};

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

/// This module's [permit](View::Permit) to make a [`SlobPage`].
pub(crate) struct Permit(());

// SAFETY: its two fields are written only through a `NewSlab` or a `HeldPage`.
unsafe impl View for SlobPage {
    type Permit = Permit;
}

impl SlobPage {
    #[inline]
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
}

/// The first word of a free block.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C, align(8))]
struct Free {
    size: u32,
    /// The offset of the next free block, or [`Blocks::END`].
    next: u32,
}

impl Free {
    #[inline]
    fn new(size: usize, next: usize) -> Self {
        Self { size: size as u32, next: next as u32 }
    }

    #[inline]
    fn size_and_next(self) -> (usize, usize) {
        (self.size as usize, self.next as usize)
    }
}

/// A block that is in use. It cannot be copied, so freeing it gives it up.
///
/// Invariant: it was cut from `page`, is its holder's alone, and is given to no pool but its own.
#[must_use = "dropping a block leaks it"]
pub(super) struct Block {
    page: &'static SlobPage,
    start: usize,
    bytes: usize,
}

impl Block {
    /// Takes pages for a block to have to itself.
    #[inline(always)]
    pub(super) fn whole<P: Platform>(cx: Context<P>, want: Want, source: Source) -> Option<(Self, Unlisted<SlobPage>)> {
        let pages = cx.new_slab::<SlobPage>(want.order::<P>(), source)?;
        let start = if want.lead == 0 { pages.first_slot() } else { pages.offset_first_slot(want.start(0)) };
        pages.freelist.set(want.bytes as u64);
        let pages = pages.keep(Permit(()));
        Some((Self { page: pages.get(), start, bytes: want.bytes }, pages))
    }

    /// Gives empty pages back, and returns the block that was their ledger if they had one.
    #[inline(always)]
    pub(super) fn left_by<P: Platform>(cx: Context<P>, pages: EmptySlab<SlobPage>) -> Option<Self> {
        let has_ledger = cx.has(Hooks::CHECKED) && is_checked(&*pages) && ListKind::of(&*pages) != ListKind::Whole;
        let start = has_ledger.then(|| pages.ledger_address());
        pages.give_back(cx.machine());
        Some(Self { page: cx.machine().try_page(start?)?.view(), start: start?, bytes: Ledger::<P>::BYTES })
    }

    #[inline]
    pub(super) fn page(&self) -> &'static SlobPage {
        self.page
    }

    #[inline]
    pub(super) fn start(&self) -> usize {
        self.start
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Where a kmalloc block has its header.
    #[inline]
    pub(super) fn header(&self) -> &RawCell<Header> {
        self.first_word()
    }

    /// `T` is a [`Header`] or a [`Free`].
    #[inline]
    fn first_word<'a, T>(&self) -> &'a RawCell<T> {
        const { assert!(size_of::<T>() == WORD) };
        // SAFETY: by the invariant the block is ours, and blocks are made of whole words.
        &(unsafe { cells_at(self.start, 1) })[0]
    }
}

impl<P: Platform> SlobCache<P> {
    /// The page and the block of a slot.
    #[inline(always)]
    pub(super) fn block_of(&self, cx: Context<P>, slot: SlotRef) -> (&'static SlobPage, Range<usize>) {
        // Only a checked slot can start after the first of its pages.
        if cx.has(Hooks::CHECKED) {
            let (page, base) = cx.machine().slab_of::<SlobPage>(slot);
            // SAFETY: a `SlotRef` stays, and with it its page and that page's ledger.
            let in_ledger =
                || unsafe { Ledger::<P>::at(page.ledger_address(), base) }.blocks_from(slot.address()).next();
            let block = (ListKind::of(page) != ListKind::Whole).then(in_ledger).flatten();
            return (page, block.unwrap_or_else(|| page.whole_block()));
        }
        let start = slot.address() - self.geometry.header;
        // SAFETY: a `SlotRef` stays, and with it the header that `make_slot` gave it.
        let bytes = if self.geometry.header == 0 { self.geometry.size } else { unsafe { *at::<Header>(start) }.size() };
        (cx.machine().page_of(slot).view(), start..start + bytes)
    }

    /// Gives a slot up for its block.
    #[inline(always)]
    pub(super) fn block_from(&self, cx: Context<P>, slot: Slot) -> Block {
        let (page, block) = self.block_of(cx, slot.borrow());
        Block { page, start: block.start, bytes: block.end - block.start }
    }
}

/// What became of a block that was freed.
pub(super) struct Joined {
    /// How many free neighbours it was joined with.
    pub(super) neighbours: usize,
    /// The size of the free block that results.
    pub(super) size: usize,
}

/// Invariant: the page is a page of blocks, whose pool's lock is held for `'a` or that nobody else
/// knows of. If the pool is `checked`, the page has a ledger.
#[derive(Clone, Copy)]
pub(super) struct HeldPage<'a> {
    page: &'static SlobPage,
    checked: bool,
    _lock: PhantomData<&'a ()>,
}

impl<'a> HeldPage<'a> {
    /// # Safety
    /// The invariant holds.
    #[inline]
    pub(super) unsafe fn new(page: Listed<'a, SlobPage>, checked: bool) -> Self {
        Self { page: page.get(), checked, _lock: PhantomData }
    }

    #[inline]
    pub(super) fn page(self) -> &'static SlobPage {
        self.page
    }

    #[inline(always)]
    pub(super) fn blocks<P: Platform>(self) -> Blocks<'a, P> {
        let Self { page, checked, .. } = self;
        let base = page.first_slot();
        // SAFETY: by the invariant, a checked page has a ledger.
        let ledger = checked.then(|| unsafe { Ledger::at(page.ledger_address(), base) });
        let first_free = ledger.as_ref().map_or(&page.freelist, Ledger::first_free);
        // SAFETY: by the invariant the page's free blocks are ours, and `Blocks` uses no other word.
        let words = unsafe { cells_at(base, P::PAGE_SIZE / WORD) };
        Blocks { page, base, words, first_free, ledger }
    }
}

/// The blocks of a [`HeldPage`].
///
/// Invariant: `first_free`, and the link in each free block, is the offset of a free block or `END`.
/// Where a bug may have damaged them, they are [repaired](Self::repair) or tested first.
pub(super) struct Blocks<'a, P> {
    page: &'static SlobPage,
    base: usize,
    /// The whole page, so that no link, however damaged, leads out of it.
    words: &'a [RawCell<Free>],
    first_free: &'a PageWord,
    ledger: Option<Ledger<'a, P>>,
}

impl<'a, P: Platform> Blocks<'a, P> {
    /// The offset that ends the list. It sorts after every block.
    const END: usize = P::PAGE_SIZE;

    /// Makes a new page one free block. That of a checked pool is given a block for its ledger.
    #[inline(always)]
    pub(super) fn init(page: NewSlab<P, SlobPage>, ledger: Option<Block>) -> (Self, Unlisted<SlobPage>) {
        let page = page.keep(Permit(()));
        if let Some(ledger) = &ledger {
            assert!(ledger.bytes >= Ledger::<P>::BYTES);
            page.freelist.set(ledger.start as u64);
        }
        let blocks: Self = HeldPage { page: page.get(), checked: ledger.is_some(), _lock: PhantomData }.blocks();
        blocks.ledger.as_ref().inspect(|ledger| ledger.clear());
        blocks.words[0].set(Free::new(P::PAGE_SIZE, Self::END));
        blocks.first_free.set(0);
        page.bound.set(P::PAGE_SIZE as u32);
        (blocks, page)
    }

    #[inline]
    fn head(&self) -> usize {
        self.first_free.get() as usize
    }

    #[inline]
    pub(super) fn bound(&self) -> usize {
        self.page.bound()
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.head() == Self::END
    }

    /// The first word of the free block that a link leads to, unless it ends the list.
    #[inline]
    fn follow(&self, link: usize) -> Option<&'a RawCell<Free>> {
        self.words.get(link / WORD)
    }

    /// Makes `next` follow the free block `before`, or come first.
    #[inline]
    fn link(&self, before: Option<&RawCell<Free>>, next: usize) {
        match before {
            Some(before) => before.set(Free { next: next as u32, ..before.get() }),
            None => self.first_free.set(next as u64),
        }
    }

    /// Cuts a block out of the first free one that has the room. If none has, the bound falls to the
    /// size of the largest.
    #[doc(alias = "slob_page_alloc")]
    #[inline(always)]
    pub(super) fn take(&self, want: Want) -> Option<Block> {
        let mut before = None;
        let mut offset = self.head();
        let mut largest = 0;
        while let Some(free) = self.follow(offset) {
            let (size, mut next) = free.get().size_and_next();
            let limit = offset + size;
            let start = want.start(offset);
            let end = start + want.bytes;
            if end <= limit {
                // What is left after the block, and before it, stays free.
                if end < limit {
                    let rest = Block { page: self.page, start: self.base + end, bytes: limit - end };
                    rest.first_word().set(Free::new(rest.bytes, next));
                    next = end;
                }
                if start > offset {
                    free.set(Free::new(start - offset, next))
                } else {
                    self.link(before, next)
                }
                self.ledger.as_ref().inspect(|ledger| ledger.toggle(self.base + start..self.base + end));
                return Some(Block { page: self.page, start: self.base + start, bytes: want.bytes });
            }
            before = Some(free);
            offset = next;
            largest = largest.max(size);
        }
        self.page.bound.set(largest as u32);
        None
    }

    /// Frees a block, joining it with its free neighbours.
    #[doc(alias = "slob_free")]
    #[inline(always)]
    pub(super) fn put(&self, block: Block) -> Joined {
        assert!(core::ptr::eq(block.page, self.page));
        self.ledger.as_ref().inspect(|ledger| ledger.toggle(block.start..block.start + block.bytes));
        let start = block.start % P::PAGE_SIZE;
        let mut joined = Joined { neighbours: 0, size: block.bytes };
        let mut before = None;
        let mut before_start = Self::END;
        let mut before_size = 0;
        let mut next = self.head();
        while next < start
            && let Some(free) = self.follow(next)
        {
            before_start = next;
            before = Some(free);
            (before_size, next) = free.get().size_and_next();
        }
        if start + block.bytes == next
            && let Some(free) = self.follow(next)
        {
            let (size, after) = free.get().size_and_next();
            joined = Joined { neighbours: 1, size: block.bytes + size };
            next = after;
        }
        if let Some(before) = before.filter(|_| before_start + before_size == start) {
            joined = Joined { neighbours: joined.neighbours + 1, size: before_size + joined.size };
            before.set(Free::new(joined.size, next));
        } else {
            self.link(before, start);
            block.first_word().set(Free::new(joined.size, next));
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
            let offset = next.take()?;
            let (size, after) = self.follow(offset)?.get().size_and_next();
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

    /// The first word of each free block, and what that should be by the ledger.
    fn due(&self, ledger: &Ledger<'a, P>) -> impl Iterator<Item = (&'a RawCell<Free>, Free)> {
        let mut gaps = ledger.gaps().peekable();
        iter::from_fn(move || {
            let gap = gaps.next()?;
            let next = gaps.peek().map_or(Self::END, |next| next.start - self.base);
            Some((self.follow(gap.start - self.base)?, Free::new(gap.len(), next)))
        })
    }

    /// The address of the first free block whose size or link is bad.
    pub(super) fn damage(&self) -> Option<usize> {
        let Some(ledger) = &self.ledger else { return self.listed().find_map(Result::err) };
        self.due(ledger).find(|(word, due)| word.get() != *due).map(|(word, _)| word.address())
    }

    /// Writes a checked page's free list afresh if it is damaged, and returns where it was.
    #[inline]
    pub(super) fn repair(&self) -> Option<usize> {
        self.ledger.as_ref().and_then(|ledger| self.repair_by(ledger))
    }

    fn repair_by(&self, ledger: &Ledger<'a, P>) -> Option<usize> {
        let address = self.damage()?;
        self.due(ledger).for_each(|(word, due)| word.set(due));
        Some(address)
    }
}

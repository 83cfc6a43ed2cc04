//! The blocks of one page.
//!
//! Free blocks are linked in address order, each starting with its size and the offset of the
//! next. They are whole words, since [scraps](super) are only counted, so each can hold those two.

mod check;

use core::ops::Range;

use super::header::Header;
use super::kind::{ListKind, is_checked};
use super::ledger::Ledger;
use super::want::Want;
use super::{SlobCache, UNIT};
use crate::api::platform::Platform;
use crate::api::spec::WORD;
use crate::backend::context::Context;
use crate::backend::hooks::Hooks;
use crate::raw::cell::{PageWord, PlainAccess};
use crate::raw::list::Unlisted;
use crate::raw::machine::Machine;
use crate::raw::memory::{RawCell, align_up, at, cells_at};
use crate::raw::page::{View, page_view};
use crate::raw::pages::Source;
use crate::raw::slab::{EmptySlab, NewSlab};
use crate::raw::slot::{Slot, SlotRef};

page_view! {
    /// The descriptor of a page of blocks, or of the first page of a block that has pages to itself.
    SlobPage {
        /// Its [bound](Self::bound) in the low 16 bits, and its [scraps](Self::scraps) in the high.
        room,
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
    /// No free block is larger.
    #[inline]
    pub(super) fn bound(&self) -> usize {
        self.room.get() as usize & 0xffff
    }

    /// How many bytes the page's scraps come to.
    #[inline]
    pub(super) fn scraps(&self) -> usize {
        self.room.get() as usize >> 16
    }

    /// Only the bound of an empty page can be too large to fit, and that page is on its way out.
    #[inline]
    fn set_bound(&self, bound: usize) {
        self.room.set(self.room.get() & !0xffff | bound as u32 & 0xffff);
    }

    #[inline]
    fn add_to_scraps(&self, bytes: i32) {
        self.room.set(self.room.get().wrapping_add_signed(bytes << 16));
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
    /// As in its [`Want`]. It has the rest of its last word too.
    size: usize,
}

impl Block {
    /// Takes pages for a block to have to itself.
    #[inline(always)]
    pub(super) fn whole<P: Platform>(cx: Context<P>, want: Want, source: Source) -> Option<(Self, Unlisted<SlobPage>)> {
        let pages = cx.new_slab::<SlobPage>(want.order::<P>(), source)?;
        let start = if want.lead == 0 { pages.first_slot() } else { pages.offset_first_slot(want.start(0)) };
        pages.freelist.set(want.size as u64);
        let pages = pages.keep(Permit(()));
        Some((Self { page: pages.get(), start, size: want.size }, pages))
    }

    /// Gives empty pages back, and returns the block that was their ledger if they had one.
    #[inline(always)]
    pub(super) fn left_by<P: Platform>(cx: Context<P>, pages: EmptySlab<SlobPage>) -> Option<Self> {
        let has_ledger = cx.has(Hooks::CHECKED) && is_checked(&*pages) && ListKind::of(&*pages) != ListKind::Whole;
        let start = has_ledger.then(|| pages.ledger_address());
        give_back(cx.machine(), pages);
        Some(Self { page: cx.machine().try_page(start?)?.view(), start: start?, size: Ledger::<P>::BYTES })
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
    pub(super) fn size(&self) -> usize {
        self.size
    }

    /// The size of the scrap after it, if it leaves one.
    #[inline]
    fn scrap(&self) -> Option<i32> {
        (!self.size.is_multiple_of(WORD)).then(|| (self.size.wrapping_neg() % WORD / UNIT * UNIT) as i32)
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

/// Gives empty pages back. That takes much code, which would slow the common free down if it were in it.
#[inline(never)]
pub(super) fn give_back<P: Platform>(machine: &Machine<P>, pages: EmptySlab<SlobPage>) {
    pages.give_back(machine);
}

impl<P: Platform> SlobCache<P> {
    /// The page of a slot, and the start and the size of its block.
    #[inline(always)]
    pub(super) fn block_of(&self, cx: Context<P>, slot: SlotRef) -> (&'static SlobPage, usize, usize) {
        // Only a checked slot can start after the first of its pages.
        if cx.has(Hooks::CHECKED) {
            let (page, base) = cx.slab_of::<SlobPage>(slot);
            // SAFETY: a `SlotRef` stays, and with it its page and that page's ledger.
            let in_ledger =
                || unsafe { Ledger::<P>::at(page.ledger_address(), base) }.blocks_from(slot.address()).next();
            let block = (ListKind::of(page) != ListKind::Whole).then(in_ledger).flatten();
            let block = block.unwrap_or_else(|| page.whole_block());
            return (page, block.start, block.len());
        }
        let start = slot.address() - self.geometry.header;
        // SAFETY: a `SlotRef` stays, and with it the header that `make_slot` gave it.
        let size = if self.geometry.header == 0 { self.geometry.size } else { unsafe { *at::<Header>(start) }.size() };
        (cx.page_of(slot).view(), start, size)
    }

    /// Gives a slot up for its block.
    #[inline(always)]
    pub(super) fn block_from(&self, cx: Context<P>, slot: Slot) -> Block {
        let (page, start, size) = self.block_of(cx, slot.borrow());
        Block { page, start, size }
    }
}

/// What became of a block that was freed.
pub(super) struct Joined {
    /// How many free neighbours it was joined with.
    pub(super) neighbours: usize,
    /// The size of the free block that results.
    pub(super) size: usize,
}

/// The blocks of a page that is ours for `'a`.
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

    /// # Safety
    /// The page is a page of blocks, whose pool's lock is held for `'a` or that nobody else knows of.
    /// If `checked`, it has a ledger.
    #[inline(always)]
    pub(super) unsafe fn of(page: &'static SlobPage, checked: bool) -> Self {
        let base = page.first_slot();
        // SAFETY: a checked page has a ledger.
        let ledger = checked.then(|| unsafe { Ledger::at(page.ledger_address(), base) });
        let first_free = ledger.as_ref().map_or(&page.freelist, Ledger::first_free);
        // SAFETY: the page's free blocks are ours, and we use no other word.
        let words = unsafe { cells_at(base, P::PAGE_SIZE / WORD) };
        Self { page, base, words, first_free, ledger }
    }

    /// Makes a new page one free block. That of a checked pool is given a block for its ledger.
    #[inline(always)]
    pub(super) fn init(page: NewSlab<P, SlobPage>, ledger: Option<Block>) -> (Self, Unlisted<SlobPage>) {
        let page = page.keep(Permit(()));
        if let Some(ledger) = &ledger {
            assert!(ledger.size >= Ledger::<P>::BYTES);
            page.freelist.set(ledger.start as u64);
        }
        // SAFETY: the page is new, and has just been given its ledger if it is to have one.
        let blocks = unsafe { Self::of(page.get(), ledger.is_some()) };
        blocks.ledger.as_ref().inspect(|ledger| ledger.clear());
        blocks.words[0].set(Free::new(P::PAGE_SIZE, Self::END));
        blocks.first_free.set(0);
        // It has no scraps, and a block is about to be cut from it.
        page.room.set((P::PAGE_SIZE - WORD) as u32);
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
        self.head() == Self::END && self.page.scraps() == 0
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
            let end = start + want.bytes();
            if end <= limit {
                // What is left after the block, and before it, stays free.
                if end < limit {
                    let rest = Block { page: self.page, start: self.base + end, size: limit - end };
                    rest.first_word().set(Free::new(rest.size, next));
                    next = end;
                }
                if start > offset {
                    free.set(Free::new(start - offset, next))
                } else {
                    self.link(before, next)
                }
                self.ledger.as_ref().inspect(|ledger| ledger.toggle(self.base + start..self.base + end));
                let block = Block { page: self.page, start: self.base + start, size: want.size };
                if let Some(scrap) = block.scrap() {
                    self.page.add_to_scraps(scrap);
                }
                return Some(block);
            }
            before = Some(free);
            offset = next;
            largest = largest.max(size);
        }
        self.page.set_bound(largest);
        None
    }

    /// Frees a block, joining it with its scrap and its free neighbours.
    #[doc(alias = "slob_free")]
    #[inline(always)]
    pub(super) fn put(&self, block: Block) -> Joined {
        assert!(core::ptr::eq(block.page, self.page));
        if let Some(scrap) = block.scrap() {
            self.page.add_to_scraps(-scrap);
        }
        let bytes = align_up(block.size, WORD);
        self.ledger.as_ref().inspect(|ledger| ledger.toggle(block.start..block.start + bytes));
        let start = block.start % P::PAGE_SIZE;
        let mut joined = Joined { neighbours: 0, size: bytes };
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
        if start + bytes == next
            && let Some(free) = self.follow(next)
        {
            let (size, after) = free.get().size_and_next();
            joined = Joined { neighbours: 1, size: bytes + size };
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
            self.page.set_bound(joined.size);
        }
        joined
    }
}

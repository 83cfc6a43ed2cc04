//! A pool of pages, and the search for a block in them.

use core::marker::PhantomData;
use core::ops::Range;

use super::blocks::{Blocks, SlobPage, Want};
use super::bounds::Bounds;
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::{Context, Sink};
use crate::raw::cpu::Cpu;
use crate::raw::list::{Linked, List, Unlisted};
use crate::raw::lock::{Guard, Lock};
use crate::raw::machine::Source;
use crate::raw::page::{Page, View};

/// One of a pool's lists. A page's tag says which it is on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ListKind {
    /// For blocks under 256 bytes.
    Small,
    /// For blocks under 1 KiB.
    Medium,
    Large,
    /// Pages with no free block.
    Full,
    /// Blocks that have pages to themselves.
    Whole,
}

/// In the tag of a page that is in a checked cache's own pool.
const CHECKED: u8 = 0x40;

impl ListKind {
    pub(super) const ALL: [Self; 5] = [Self::Small, Self::Medium, Self::Large, Self::Full, Self::Whole];

    #[inline(always)]
    fn for_block(bytes: usize) -> Self {
        match bytes {
            0..256 => Self::Small,
            256..1024 => Self::Medium,
            _ => Self::Large,
        }
    }

    #[inline(always)]
    pub(super) fn of(page: &impl View) -> Self {
        match page.tag() % 8 {
            0 => Self::Small,
            1 => Self::Medium,
            2 => Self::Large,
            3 => Self::Full,
            _ => Self::Whole,
        }
    }

    pub(super) fn name(self) -> &'static str {
        ["small", "medium", "large", "full", "whole"][self as usize]
    }
}

/// Whether a page is in a checked cache's own pool.
pub(super) fn is_checked(page: &Page) -> bool {
    page.tag() & CHECKED != 0
}

/// Invariant: each page is on the list that its tag names, and `rest` covers the free blocks of
/// all pages but the first on each list.
pub(crate) struct Pool {
    lists: [List<SlobPage>; 5],
    rest: [Bounds; 3],
    /// How many pages of blocks there are.
    pages: usize,
    /// The address of the cache that owns them.
    owner: usize,
    /// Whether any page may be one of the reserve's.
    pressure: bool,
}

impl Pool {
    pub(super) const fn new(owner: usize) -> Self {
        Self { lists: [const { List::EMPTY }; _], rest: [Bounds::NONE; _], pages: 0, owner, pressure: false }
    }

    /// # Safety
    /// `checked` says whether the pool is a checked cache's own, whose pages have ledgers.
    #[inline(always)]
    pub(super) unsafe fn lock<'a, P: Platform>(
        pool: &'a Lock<Self>,
        cpu: Cpu<'a, P>,
        checked: bool,
    ) -> LockedPool<'a, P> {
        LockedPool { pool: pool.lock(cpu), checked, _platform: PhantomData }
    }
}

/// A pool whose lock is held.
pub(super) struct LockedPool<'a, P> {
    pool: Guard<'a, Pool>,
    checked: bool,
    _platform: PhantomData<P>,
}

/// Finding a block.
impl<P: Platform> LockedPool<'_, P> {
    /// # Safety
    /// The page is one of this pool's pages of blocks.
    #[inline(always)]
    unsafe fn blocks<'a>(&self, page: &'a SlobPage) -> Blocks<'a, P> {
        // SAFETY: we hold the pool's lock, and no caller here lets the result outlive that.
        unsafe { Blocks::of(page, self.checked) }
    }

    /// Cuts a block out of a page, if that has the room, and says whether the page is then full.
    ///
    /// # Safety
    /// As for [`blocks`](Self::blocks).
    #[inline(always)]
    unsafe fn cut(&mut self, cx: Context<P, impl Sink>, page: &SlobPage, want: Want) -> Option<(usize, bool)> {
        // SAFETY: a page on a list for blocks is a page of blocks.
        let blocks = unsafe { self.blocks(page) };
        blocks.repair().inspect(|&address| cx.sink().damaged_list(address));
        Some((blocks.take(want)?, blocks.is_full()))
    }

    /// Moves a list's first page, which is full, to the list for those.
    #[inline(always)]
    fn first_is_full(&mut self, kind: ListKind) {
        if let Some(page) = self.pool.lists[kind as usize].pop_front() {
            self.link(page, ListKind::Full);
        }
    }

    /// The fast path: a block from its list's first page, if that is `usable`.
    #[inline(always)]
    pub(super) fn take_from_first(
        &mut self,
        cx: Context<P, impl Sink>,
        want: Want,
        usable: impl FnOnce(&SlobPage) -> bool,
    ) -> Option<usize> {
        let kind = ListKind::for_block(want.bytes);
        let page = self.pool.lists[kind as usize].first().filter(|page| usable(page))?;
        // SAFETY: the page is on a list for blocks.
        let (block, is_full) = unsafe { self.cut(cx, page, want) }?;
        if is_full {
            self.first_is_full(kind);
        }
        cx.note(Event::FirstFit { list: kind.name(), skipped: 0 });
        Some(block)
    }

    /// Cuts a block out of the first page that has the room, and turns the list to that page.
    #[inline(always)]
    pub(super) fn first_fit(&mut self, cx: Context<P, impl Sink>, want: Want, source: Source) -> Option<usize> {
        let kind = ListKind::for_block(want.bytes);
        let mut largest = 0;
        let mut tried_all = true;
        let mut next = self.pool.lists[kind as usize].first();
        for skipped in 0.. {
            let Some(page) = next else { break };
            if page.node() != source.node || self.pool.pressure && page.is_reserve() && !source.is_reserve() {
                tried_all = false;
            } else if page.bound() >= want.bytes
                // SAFETY: the page is on a list for blocks.
                && let Some((block, is_full)) = unsafe { self.cut(cx, page, want) }
            {
                if skipped > 0 {
                    self.demote_first(kind);
                    // SAFETY: the page is on that list.
                    unsafe { self.pool.lists[kind as usize].rotate_to(page) };
                }
                if is_full {
                    self.first_is_full(kind);
                }
                cx.note(Event::FirstFit { list: kind.name(), skipped });
                return Some(block);
            }
            if skipped == 0 && !self.pool.rest[kind as usize].may_fit(want) {
                return None;
            }
            largest = largest.max(page.bound());
            next = page.next();
        }
        self.pool.rest[kind as usize].limit_to(largest);
        if tried_all {
            self.pool.rest[kind as usize].rule_out(want);
        }
        None
    }

    /// Adds a page as its list's first, and cuts a block out of it.
    ///
    /// # Safety
    /// The page is new, and has a ledger if the pool is a checked one.
    #[inline(always)]
    pub(super) unsafe fn take_from_new(&mut self, page: Unlisted<SlobPage>, want: Want) -> Option<usize> {
        // SAFETY: the page is about to be one of the pool's.
        let blocks = unsafe { self.blocks(page.get()) };
        // SAFETY: it is new.
        unsafe { blocks.init() };
        let block = blocks.take(want);
        let kind = ListKind::for_block(want.bytes);
        self.note_source(&page);
        self.pool.pages += 1;
        if blocks.is_full() {
            self.link(page, ListKind::Full);
        } else {
            self.demote_first(kind);
            self.link(page, kind);
        }
        block
    }

    /// Adds a block that has pages to itself.
    #[inline(always)]
    pub(super) fn add_whole(&mut self, page: Unlisted<SlobPage>) {
        self.note_source(&page);
        self.link(page, ListKind::Whole);
    }

    /// Adds a page as its list's first, and leaves the list's `rest` to the caller.
    #[inline(always)]
    fn link(&mut self, page: Unlisted<SlobPage>, kind: ListKind) {
        page.open(kind as u8 | if self.checked { CHECKED } else { 0 });
        self.pool.lists[kind as usize].push_front(page);
    }

    /// Readies a list for another page to become its first.
    #[inline(always)]
    fn demote_first(&mut self, kind: ListKind) {
        if let Some(first) = self.pool.lists[kind as usize].first() {
            // SAFETY: the page is on a list for blocks.
            let blocks = unsafe { self.blocks(first) };
            self.pool.rest[kind as usize].cover_page(blocks);
        }
    }

    /// If a new page is not the reserve's, its node's pressure is over.
    #[inline(always)]
    fn note_source(&mut self, new: &SlobPage) {
        let is_reserve = new.is_reserve();
        if self.pool.pressure && !is_reserve {
            let pages = || self.pool.lists.iter().flat_map(List::iter);
            pages().filter(|page| page.node() == new.node()).for_each(View::leave_reserve);
            self.pool.pressure = pages().any(View::is_reserve);
        }
        self.pool.pressure |= is_reserve;
    }
}

/// Giving a block back.
impl<P: Platform> LockedPool<'_, P> {
    /// Frees a block. If that leaves its pages empty, they are taken out of the pool and returned.
    ///
    /// # Safety
    /// The block is in that page of this pool, and is given up.
    #[inline(always)]
    pub(super) unsafe fn put(
        &mut self,
        cx: Context<P, impl Sink>,
        page: &'static SlobPage,
        block: Range<usize>,
    ) -> Option<Unlisted<SlobPage>> {
        let kind = ListKind::of(page);
        let bytes = block.end - block.start;
        if kind != ListKind::Whole {
            // SAFETY: the page is one of blocks, of which this is one.
            let joined = unsafe {
                let blocks = self.blocks(page);
                blocks.repair().inspect(|&address| cx.sink().damaged_list(address));
                blocks.put(block.start, bytes)
            };
            if joined.size < P::PAGE_SIZE {
                if kind == ListKind::Full {
                    // SAFETY: by the invariant, the page is on the list that its tag names.
                    let page = unsafe { self.pool.lists[kind as usize].remove(page) };
                    self.reopen(page, ListKind::for_block(bytes));
                } else if !page.is_first() {
                    self.pool.rest[kind as usize].cover_size(joined.size);
                }
                cx.note(Event::Coalesced { neighbours: joined.neighbours });
                return None;
            }
            self.pool.pages -= 1;
        }
        // SAFETY: by the invariant, the page is on the list that its tag names.
        let page = unsafe { self.pool.lists[kind as usize].remove(page) };
        page.close(kind as u8);
        Some(page)
    }

    /// Makes a page that was full the first of the list for the block that it has got.
    #[inline(always)]
    fn reopen(&mut self, page: Unlisted<SlobPage>, kind: ListKind) {
        if let Some(first) = self.pool.lists[kind as usize].first() {
            self.pool.rest[kind as usize].cover_size(first.bound());
        }
        self.link(page, kind);
    }
}

/// Looking at the pages.
impl<P: Platform> LockedPool<'_, P> {
    /// The address of the cache that owns the pages of blocks, and how many those are.
    #[inline(always)]
    pub(super) fn holding(&self) -> (usize, usize) {
        (self.pool.owner, self.pool.pages)
    }

    pub(super) fn list(&self, kind: ListKind) -> &List<SlobPage> {
        &self.pool.lists[kind as usize]
    }

    /// A page and those after it on its list, each with its blocks unless it is one whole block.
    fn with_blocks(&self, first: Option<&'static SlobPage>) -> impl Iterator<Item = PageOfPool<'_, P>> {
        let pages = first.into_iter().flat_map(Linked::and_later);
        // SAFETY: both callers give a page of this pool, and the borrow keeps the lock held.
        pages.map(|page| (page, (ListKind::of(page) != ListKind::Whole).then(|| unsafe { self.blocks(page) })))
    }

    pub(super) fn pages_on(&self, kind: ListKind) -> impl Iterator<Item = PageOfPool<'_, P>> {
        self.with_blocks(self.list(kind).first())
    }

    /// A page and those after it on its list, if it is `owner`'s and in this pool.
    pub(super) fn pages_from(&self, page: &'static Page, owner: usize) -> impl Iterator<Item = PageOfPool<'_, P>> {
        let is_ours = page.is_open_for(owner) && is_checked(page) == self.checked;
        // SAFETY: a cache's pages of that kind are all in this pool, and leave it under this lock.
        self.with_blocks(is_ours.then(|| unsafe { page.view() }))
    }

    /// Whether each list's `rest` covers what it should. The lists must be sound.
    pub(super) fn bounds_hold(&self) -> bool {
        ListKind::ALL.into_iter().zip(self.pool.rest).all(|(kind, rest)| {
            let mut raised = rest;
            let later = self.pages_on(kind).skip(1).filter_map(|(_, blocks)| blocks);
            later.for_each(|blocks| raised.cover_page(blocks));
            raised == rest
        })
    }
}

/// A page, and its blocks unless it is one whole block.
pub(super) type PageOfPool<'a, P> = (&'static SlobPage, Option<Blocks<'a, P>>);

//! A pool of pages, and the search for a block in them.

use core::marker::PhantomData;

use super::SlobCache;
use super::blocks::{Block, Blocks, SlobPage};
use super::bounds::Bounds;
use super::kind::{CHECKED, ListKind, is_checked};
use super::want::Want;
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::contract::Attempt;
use crate::raw::cpu::Cpu;
use crate::raw::list::{List, Listed, Unlisted};
use crate::raw::lock::Guard;
use crate::raw::page::{OwnerId, Page, View};
use crate::raw::slab::{EmptySlab, NewSlab};

/// Invariant: each page is on the list that its tag names, and `rest` covers the free blocks of
/// all pages but the first on each list.
pub(crate) struct Pool {
    lists: [List<SlobPage>; 5],
    rest: [Bounds; 3],
    /// How many pages of blocks there are.
    pages: usize,
    /// The cache that owns them, once it has been made.
    owner: Option<OwnerId>,
    /// Whether any page may be one of the reserve's.
    pressure: bool,
}

impl Pool {
    pub(super) const fn new(owner: Option<OwnerId>) -> Self {
        Self { lists: [const { List::EMPTY }; _], rest: [Bounds::NONE; _], pages: 0, owner, pressure: false }
    }
}

impl<P: Platform> SlobCache<P> {
    /// Locks the cache's own pool, in which each page has a ledger, or else the shared one.
    #[inline]
    pub(super) fn lock_pool<'a>(&'a self, cx: Context<P>, cpu: Cpu<'a, P>, own: bool) -> LockedPool<'a, P> {
        let pool = if own { &self.own } else { self.shared };
        LockedPool { pool: pool.lock_counted(cpu, cx.lock_counter()), checked: own, _platform: PhantomData }
    }
}

/// A pool whose lock is held.
///
/// Invariant: its pages of blocks have ledgers if it is `checked`, and not otherwise.
pub(super) struct LockedPool<'a, P> {
    pool: Guard<'a, Pool>,
    checked: bool,
    _platform: PhantomData<P>,
}

/// Finding a block.
impl<P: Platform> LockedPool<'_, P> {
    /// The blocks of a page, with their list repaired if it is a checked one that has been damaged.
    ///
    /// # Safety
    /// It is one of this pool's pages of blocks.
    #[inline(always)]
    unsafe fn sound_blocks(&self, cx: Context<P>, page: &'static SlobPage) -> Blocks<'_, P> {
        // SAFETY: we hold the lock, and the invariant says whether the page has a ledger.
        let blocks = unsafe { Blocks::of(page, self.checked) };
        blocks.repair().inspect(|&address| cx.damaged_list(address));
        blocks
    }

    /// Cuts a block out of a page, if that has the room. The list then turns to the page, unless that
    /// is full and so only leaves it.
    ///
    /// # Safety
    /// The page is on the list for the block's size, after `skipped` others.
    #[inline(always)]
    unsafe fn take_from(
        &mut self,
        cx: Context<P>,
        page: &'static SlobPage,
        skipped: usize,
        want: Want,
    ) -> Option<Block> {
        let kind = ListKind::for_size(want.size);
        // SAFETY: the page is on that list, which has pages of blocks.
        unsafe {
            let blocks = self.sound_blocks(cx, page);
            let block = blocks.take(want)?;
            if blocks.is_full() {
                let page = self.pool.lists[kind as usize].remove(page);
                self.link(page, ListKind::Full);
            } else if skipped > 0 {
                self.demote_first(kind);
                self.pool.lists[kind as usize].rotate_to(page);
            }
            cx.note(Event::FirstFit { list: kind.name(), skipped });
            Some(block)
        }
    }

    /// The fast path: a block from its list's first page, unless that is the reserve's.
    #[inline(always)]
    pub(super) fn take_from_first(&mut self, cx: Context<P>, want: Want) -> Option<Block> {
        let first = self.list(ListKind::for_size(want.size)).first().filter(|first| !first.is_reserve())?.get();
        // SAFETY: it is the first of that list.
        unsafe { self.take_from(cx, first, 0, want) }
    }

    /// A block from the first page that has the room: on any node, unless the request names one.
    #[inline(always)]
    pub(super) fn first_fit(&mut self, cx: Context<P>, want: Want, attempt: Attempt) -> Option<Block> {
        let kind = ListKind::for_size(want.size);
        let avoids_reserve = self.pool.pressure && !attempt.source.is_reserve();
        let mut largest = 0;
        let mut tried_all = true;
        let mut skipped = 0;
        let mut next = self.list(kind).first().map(Listed::get);
        while let Some(page) = next {
            if attempt.names_node && page.node() != attempt.source.node || avoids_reserve && page.is_reserve() {
                tried_all = false;
            } else if page.bound() >= want.size
                // SAFETY: we have come to it along that list.
                && let Some(block) = unsafe { self.take_from(cx, page, skipped, want) }
            {
                return Some(block);
            }
            if skipped == 0 && !self.pool.rest[kind as usize].may_fit(want) {
                return None;
            }
            largest = largest.max(page.bound());
            skipped += 1;
            // SAFETY: we hold the lock, and a page that had no room has stayed where it was.
            next = unsafe { Listed::claim(page) }.next().map(Listed::get);
        }
        self.pool.rest[kind as usize].limit_to(largest);
        if tried_all {
            self.pool.rest[kind as usize].rule_out(want);
        }
        None
    }

    /// Adds a page as its list's first, and cuts a block out of it.
    #[inline(always)]
    pub(super) fn take_from_new(
        &mut self,
        page: NewSlab<P, SlobPage>,
        ledger: Option<Block>,
        want: Want,
    ) -> Option<Block> {
        assert!(ledger.is_some() == self.checked);
        let (blocks, page) = Blocks::init(page, ledger);
        let block = blocks.take(want);
        let kind = ListKind::for_size(want.size);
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
    #[inline]
    pub(super) fn add_whole(&mut self, page: Unlisted<SlobPage>) {
        self.note_source(&page);
        self.link(page, ListKind::Whole);
    }

    /// The tag of a page that is on one of this pool's lists.
    #[inline]
    fn tag(&self, kind: ListKind) -> u8 {
        kind as u8 | if self.checked { CHECKED } else { 0 }
    }

    /// Adds a page as its list's first, and leaves the list's `rest` to the caller.
    #[inline]
    fn link(&mut self, page: Unlisted<SlobPage>, kind: ListKind) {
        page.open(self.tag(kind));
        self.pool.lists[kind as usize].push_front(page);
    }

    /// Readies a list for another page to become its first.
    #[inline]
    fn demote_first(&mut self, kind: ListKind) {
        if let Some(first) = self.list(kind).first().and_then(|first| self.blocks(first)) {
            self.pool.rest[kind as usize] = self.pool.rest[kind as usize].covering(first);
        }
    }

    /// If a new page is not the reserve's, its node's pressure is over.
    #[inline(always)]
    fn note_source(&mut self, new: &SlobPage) {
        let is_reserve = new.is_reserve();
        if self.pool.pressure && !is_reserve {
            let pages = || self.pool.lists.iter().flat_map(List::iter).map(Listed::get);
            pages().filter(|page| page.node() == new.node()).for_each(View::leave_reserve);
            let any_left = pages().any(View::is_reserve);
            self.pool.pressure = any_left;
        }
        self.pool.pressure |= is_reserve;
    }
}

/// Giving a block back.
impl<P: Platform> LockedPool<'_, P> {
    /// Frees a block. If that leaves its pages empty, they are taken out of the pool and returned.
    #[inline(always)]
    pub(super) fn put(&mut self, cx: Context<P>, block: Block) -> Option<EmptySlab<SlobPage>> {
        let page = block.page();
        let size = block.size();
        let kind = ListKind::of(page);
        // SAFETY: by the pool's invariant, the page is on the list that its tag names.
        let unlink = |pool: &mut Pool| unsafe { pool.lists[kind as usize].remove(page) };
        if kind != ListKind::Whole {
            // SAFETY: by the invariant of `Block` its page is this pool's, and its tag says that it has blocks.
            let joined = unsafe { self.sound_blocks(cx, page) }.put(block);
            if joined.size < P::PAGE_SIZE {
                if kind == ListKind::Full {
                    let page = unlink(&mut self.pool);
                    self.reopen(page, ListKind::for_size(size));
                // SAFETY: the page is on a list, whose lock we hold.
                } else if !unsafe { Listed::claim(page) }.is_first() {
                    self.pool.rest[kind as usize].cover_size(joined.size);
                }
                cx.note(Event::Coalesced { neighbours: joined.neighbours });
                return None;
            }
            self.pool.pages -= 1;
        }
        let page = unlink(&mut self.pool);
        // SAFETY: the pages were the block's alone, or are one free block now.
        Some(unsafe { EmptySlab::claim(page, self.tag(kind)) })
    }

    /// Makes a page that was full the first of the list for the block that it has got.
    #[inline]
    fn reopen(&mut self, page: Unlisted<SlobPage>, kind: ListKind) {
        if let Some(first) = self.list(kind).first().map(Listed::get) {
            self.pool.rest[kind as usize].cover_size(first.bound());
        }
        self.link(page, kind);
    }
}

/// Looking at the pages.
impl<P: Platform> LockedPool<'_, P> {
    /// The cache that owns the pages of blocks.
    #[inline]
    pub(super) fn owner(&self) -> Option<OwnerId> {
        self.pool.owner
    }

    /// How many those are.
    pub(super) fn pages(&self) -> usize {
        self.pool.pages
    }

    #[inline]
    pub(super) fn list(&self, kind: ListKind) -> &List<SlobPage> {
        &self.pool.lists[kind as usize]
    }

    /// The blocks of one of this pool's pages, unless it is one whole block.
    #[inline]
    fn blocks<'s>(&'s self, page: Listed<'s, SlobPage>) -> Option<Blocks<'s, P>> {
        // SAFETY: its tag says that it is a page of blocks, and the invariant whether it has a ledger.
        (ListKind::of(&*page) != ListKind::Whole).then(|| unsafe { Blocks::of(page.get(), self.checked) })
    }

    /// A page and those after it on its list, each with its blocks.
    fn with_blocks<'s>(&'s self, first: Option<Listed<'s, SlobPage>>) -> impl Iterator<Item = PageOfPool<'s, P>> {
        first.into_iter().flat_map(Listed::and_later).map(|page| (page.get(), self.blocks(page)))
    }

    pub(super) fn pages_on(&self, kind: ListKind) -> impl Iterator<Item = PageOfPool<'_, P>> {
        self.with_blocks(self.list(kind).first())
    }

    /// A page and those after it on its list, if it is `owner`'s and in this pool.
    pub(super) fn pages_from(&self, page: &'static Page, owner: OwnerId) -> impl Iterator<Item = PageOfPool<'_, P>> {
        let is_ours = page.is_open_for(owner) && is_checked(page) == self.checked;
        // SAFETY: a cache's pages of that kind are all in this pool, and leave it under this lock.
        self.with_blocks(is_ours.then(|| unsafe { Listed::claim(page.view()) }))
    }

    /// Whether each list's `rest` covers what it should. The lists must be sound.
    pub(super) fn bounds_hold(&self) -> bool {
        ListKind::ALL.into_iter().zip(self.pool.rest).all(|(kind, rest)| {
            let later = self.pages_on(kind).skip(1).filter_map(|(_, blocks)| blocks);
            later.fold(rest, Bounds::covering) == rest
        })
    }
}

/// A page, and its blocks unless it is one whole block.
pub(super) type PageOfPool<'a, P> = (&'static SlobPage, Option<Blocks<'a, P>>);

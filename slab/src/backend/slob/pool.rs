//! A pool of pages, and the search for a block in them.

use core::iter;
use core::marker::PhantomData;

use super::SlobCache;
use super::blocks::{Block, Blocks, HeldPage, SlobPage};
use super::bounds::Bounds;
use super::kind::{CHECKED, ListKind, is_checked};
use super::want::Want;
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::raw::cpu::Cpu;
use crate::raw::list::{List, Listed, Unlisted};
use crate::raw::lock::Guard;
use crate::raw::page::{OwnerId, Page, View};
use crate::raw::pages::Source;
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
    pub(super) fn lock_pool<'a>(&'a self, cpu: Cpu<'a, P>, own: bool) -> LockedPool<'a, P> {
        let pool = if own { &self.own } else { self.shared };
        LockedPool { pool: pool.lock(cpu), checked: own, _platform: PhantomData }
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
    /// The pages of a list for blocks.
    #[inline(always)]
    fn held_on(&self, kind: ListKind) -> impl Iterator<Item = HeldPage<'_>> {
        let mut next = self.list(kind).first().filter(|_| kind != ListKind::Whole);
        iter::from_fn(move || {
            let page = next?;
            next = page.next();
            // SAFETY: the other lists have pages of blocks, and the invariant says whether they have ledgers.
            Some(unsafe { HeldPage::new(page, self.checked) })
        })
    }

    /// Cuts a block out of a page, if that has the room, and says whether the page is then full.
    #[inline(always)]
    fn cut(cx: Context<P>, page: HeldPage, want: Want) -> Option<(Block, bool)> {
        let blocks = page.blocks::<P>();
        blocks.repair().inspect(|&address| cx.damaged_list(address));
        Some((blocks.take(want)?, blocks.is_full()))
    }

    /// Moves a list's first page, which is full, to the list for those.
    #[inline]
    fn first_is_full(&mut self, kind: ListKind) {
        if let Some(page) = self.pool.lists[kind as usize].pop_front() {
            self.link(page, ListKind::Full);
        }
    }

    /// The fast path: a block from its list's first page, if that is `usable`.
    #[inline(always)]
    pub(super) fn take_from_first(
        &mut self,
        cx: Context<P>,
        want: Want,
        usable: impl FnOnce(&SlobPage) -> bool,
    ) -> Option<Block> {
        let kind = ListKind::for_block(want.bytes);
        let first = self.held_on(kind).next().filter(|first| usable(first.page()))?;
        let (block, is_full) = Self::cut(cx, first, want)?;
        if is_full {
            self.first_is_full(kind);
        }
        cx.note(Event::FirstFit { list: kind.name(), skipped: 0 });
        Some(block)
    }

    /// Cuts a block out of the first page that has the room, and turns the list to that page.
    #[inline(always)]
    pub(super) fn first_fit(&mut self, cx: Context<P>, want: Want, source: Source) -> Option<Block> {
        let kind = ListKind::for_block(want.bytes);
        let mut largest = 0;
        let mut tried_all = true;
        let mut found = None;
        for (skipped, held) in self.held_on(kind).enumerate() {
            let page = held.page();
            if page.node() != source.node || self.pool.pressure && page.is_reserve() && !source.is_reserve() {
                tried_all = false;
            } else if page.bound() >= want.bytes
                && let Some((block, is_full)) = Self::cut(cx, held, want)
            {
                found = Some((block, is_full, skipped));
                break;
            }
            if skipped == 0 && !self.pool.rest[kind as usize].may_fit(want) {
                return None;
            }
            largest = largest.max(page.bound());
        }
        let Some((block, is_full, skipped)) = found else {
            self.pool.rest[kind as usize].limit_to(largest);
            if tried_all {
                self.pool.rest[kind as usize].rule_out(want);
            }
            return None;
        };
        if skipped > 0 {
            self.demote_first(kind);
            // SAFETY: the block was cut from a page of that list.
            unsafe { self.pool.lists[kind as usize].rotate_to(block.page()) };
        }
        if is_full {
            self.first_is_full(kind);
        }
        cx.note(Event::FirstFit { list: kind.name(), skipped });
        Some(block)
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
        let first = self.held_on(kind).next();
        if let Some(first) = first {
            self.pool.rest[kind as usize] = self.pool.rest[kind as usize].covering(first.blocks::<P>());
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
        let bytes = block.bytes();
        let kind = ListKind::of(page);
        // SAFETY: by the pool's invariant, the page is on the list that its tag names.
        let unlink = |pool: &mut Pool| unsafe { pool.lists[kind as usize].remove(page) };
        if kind != ListKind::Whole {
            // SAFETY: by the invariant of `Block` its page is this pool's, whose lock we hold.
            let listed = unsafe { Listed::claim(page) };
            // SAFETY: its tag says that it is a page of blocks, and the invariant whether it has a ledger.
            let held = unsafe { HeldPage::new(listed, self.checked) };
            let blocks = held.blocks::<P>();
            blocks.repair().inspect(|&address| cx.damaged_list(address));
            let joined = blocks.put(block);
            if joined.size < P::PAGE_SIZE {
                if kind == ListKind::Full {
                    let page = unlink(&mut self.pool);
                    self.reopen(page, ListKind::for_block(bytes));
                } else if !listed.is_first() {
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

    /// A page and those after it on its list, each with its blocks unless it is one whole block.
    fn with_blocks<'s>(&'s self, first: Option<Listed<'s, SlobPage>>) -> impl Iterator<Item = PageOfPool<'s, P>> {
        first.into_iter().flat_map(Listed::and_later).map(|page| {
            // SAFETY: its tag says that it is a page of blocks, and the invariant whether it has a ledger.
            let held = (ListKind::of(&*page) != ListKind::Whole).then(|| unsafe { HeldPage::new(page, self.checked) });
            (page.get(), held.map(HeldPage::blocks))
        })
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

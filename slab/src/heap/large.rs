//! Blocks too large for any class, which are whole pages with no slab around them.
//!
//! The first page of each of a block's [pieces](Cut) leads to the block. So the block around any
//! address is found by looking at one page for each order, with no list and no lock.

use core::alloc::Layout;
use core::num::NonZeroUsize;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;

use super::Heap;
use super::alloc::{Allocated, Request};
use crate::api::error::AllocError;
use crate::api::flags::{AllocFlags, CacheFlags, Extras};
use crate::api::group::Group;
use crate::api::info::SlabState;
use crate::api::platform::{MAX_ORDER, Platform, keeps};
use crate::api::step::Event;
use crate::backend::classes::SizeClasses;
use crate::backend::contract::{Backend, Need, Setup};
use crate::backend::hooks::{HookWord, Hooks};
use crate::debug::header::PackedOrigin;
use crate::raw::cell::PlainAccess;
use crate::raw::list::{List, Listed, Unlisted};
use crate::raw::lock::Lock;
use crate::raw::machine::Machine;
use crate::raw::memory::{address_of, at, pointer};
use crate::raw::page::{OwnerId, Page, View, page_view};
use crate::raw::pages::{Cut, OwnPages, Source};

page_view! {
    /// The descriptor of a large block's first page. Its charges are the address of its group.
    LargeBlock {
        /// How many blocks of its order it has, and in the upper half the heap's mark.
        count_and_mark,
        /// Who allocated it, with three more bits in the tag.
        site,
    }
}

/// This module's [permit](View::Permit) to make a [`LargeBlock`].
pub(crate) struct Permit(());

// SAFETY: its fields are written only in a block that is `Unlisted` or an `OwnLarge`.
unsafe impl View for LargeBlock {
    type Permit = Permit;
}

/// In the tag: the site's three bits, whether it is a run of either kind, and whether it has been freed.
const SITE_BITS: u8 = 7;
const RUN: u8 = 1 << 3;
const EXACT: u8 = 1 << 4;
const FREED: u8 = 1 << 5;

/// A large block that is its holder's alone.
///
/// Invariant: it is a live one of the heap that it is shown to.
pub(super) struct OwnLarge(&'static LargeBlock);

impl OwnLarge {
    /// # Safety
    /// The invariant holds.
    #[inline(always)]
    pub(super) unsafe fn claim(block: &'static LargeBlock) -> Self {
        Self(block)
    }

    /// The group that pays for it.
    #[inline(always)]
    fn payer(&self) -> Option<&'static Group> {
        // SAFETY: by the invariant `alloc_large` has set the charges, to a static group or to none.
        unsafe { at::<Group>(self.0.charges.get()).as_ref() }
    }
}

impl LargeBlock {
    pub(super) fn size<P: Platform>(&self) -> usize {
        usize::from(self.count_and_mark.get() as u16) * self.bytes::<P>()
    }

    pub(super) fn range<P: Platform>(&self) -> Range<usize> {
        self.first_slot()..self.first_slot().saturating_add(self.size::<P>())
    }
}

/// What the pages of a heap's large blocks have for an owner. It starts as a cache does.
#[repr(C)]
pub(super) struct LargeBlocks {
    hooks: HookWord,
    machine: AtomicUsize,
    /// If the heap stores users, every block. It is opened and closed under this lock.
    tracked: Lock<List<LargeBlock>>,
}

impl LargeBlocks {
    pub(super) const fn new() -> Self {
        Self {
            hooks: HookWord::new(Hooks::LARGE, Hooks::empty()),
            machine: AtomicUsize::new(0),
            tracked: Lock::new(List::EMPTY),
        }
    }

    #[inline(always)]
    fn owner(&self) -> OwnerId {
        // SAFETY: this starts as a cache does. A heap that takes pages is static, and so is this part of it.
        unsafe { OwnerId::of(self) }
    }

    /// Forgets the blocks of the heap's last life.
    pub(super) fn start<P: Platform>(&self, machine: &Machine<P>) {
        self.machine.set(address_of(machine));
        machine.locked(&self.tracked, |tracked| *tracked = List::EMPTY);
    }

    /// The block that starts at an address, given the descriptor of its page.
    #[inline]
    pub(super) fn starting_at(&self, page: &'static Page, address: usize) -> Option<&'static LargeBlock> {
        (page.is_open_for(self.owner()) && page.first_slot() == address).then(|| page.view())
    }

    /// The block around any address. Unless something keeps it, the answer may be stale.
    pub(super) fn around<P: Platform>(&self, machine: &Machine<P>, address: usize) -> Option<&'static LargeBlock> {
        let mut pages =
            (0..=MAX_ORDER).filter_map(|order| machine.try_page(address & (P::PAGE_SIZE << order).wrapping_neg()));
        let start = pages.find(|page| page.is_owned_by(self.owner()))?.first_slot();
        self.starting_at(machine.try_page(start)?, start).filter(|block| block.range::<P>().contains(&address))
    }

    /// Whether a block that started at an address has been freed, and no heap has had the page since.
    pub(super) fn was_freed_at<P: Platform>(machine: &Machine<P>, address: usize) -> bool {
        machine
            .try_page(address)
            .is_some_and(|page| page.owner() == 0 && page.tag() == FREED && page.first_slot() == address)
    }

    /// Shows `f` who allocated a block or, without one, each block, and under which mark.
    pub(super) fn each_site<P: Platform>(
        &self,
        machine: &Machine<P>,
        only: Option<&'static LargeBlock>,
        mut f: impl FnMut(&LargeBlock, PackedOrigin, u16),
    ) {
        machine.locked(&self.tracked, |tracked| {
            let one = only.filter(|block| tracked.len() > 0 && block.page().is_open_for(self.owner()));
            let all = tracked.iter().take_while(|_| only.is_none()).map(Listed::get);
            for block in one.into_iter().chain(all) {
                // SAFETY: `alloc_large` stored both parts, and the lock keeps the block.
                let origin = unsafe { PackedOrigin::from_parts(block.tag() & SITE_BITS, block.site.get()) };
                f(block, origin, (block.count_and_mark.get() >> 16) as u16);
            }
        });
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    pub(super) const CUTS_EXACTLY: bool = <B::Cache<P> as Setup>::Classes::EXACT_LARGE_BLOCKS && P::HAS_EXACT_RUNS;

    fn tracks_large_blocks(&self) -> bool {
        keeps::<P>(Extras::DEBUGGING) && self.config().debug.contains(CacheFlags::STORE_USER)
    }

    /// The group that a new block with these flags is charged to.
    #[inline(always)]
    fn payer_of_large(&self, flags: AllocFlags) -> Option<&'static Group> {
        let is_charged = keeps::<P>(Extras::ACCOUNTING) && flags.contains(AllocFlags::ACCOUNT);
        is_charged.then(|| self.platform().current_group()).flatten()
    }

    /// The pages that a request comes to, and their alignment.
    #[inline(always)]
    fn cut_for(Need { size, align }: Need) -> Option<(Cut, Layout)> {
        let top_block = P::PAGE_SIZE << MAX_ORDER;
        let natural = if size.is_power_of_two() { size.min(top_block) } else { 1 };
        let align = if align == Need::NATURAL { natural } else { align };
        let cut = match size.max(align) {
            _ if let Some(pages) = Self::exact_pages(size) => Cut::Exact { pages },
            bytes if bytes <= top_block => {
                Cut::Block { order: bytes.div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8 }
            }
            _ => Cut::Run { blocks: size.div_ceil(top_block).try_into().ok()? },
        };
        Some((cut, cut.layout::<P>(align)?))
    }

    /// How many pages an exact block of that size has, if there can be one.
    #[inline(always)]
    fn exact_pages(size: usize) -> Option<u16> {
        size.div_ceil(P::PAGE_SIZE).try_into().ok().filter(|_| Self::CUTS_EXACTLY)
    }

    /// Gives the proof of a block up for that of its pages.
    #[inline(always)]
    fn pages_of(&self, OwnLarge(block): OwnLarge) -> Option<OwnPages<'_, P>> {
        let count = block.count_and_mark.get() as u16;
        let cut = match block.tag() {
            tag if tag & EXACT != 0 && Self::CUTS_EXACTLY => Cut::Exact { pages: count },
            tag if tag & RUN != 0 => Cut::Run { blocks: count },
            _ => Cut::Block { order: block.order() },
        };
        let start = NonZeroUsize::new(block.first_slot())?;
        // SAFETY: by the invariant of `OwnLarge` the pages are ours, and `alloc_large` recorded their cut.
        Some(unsafe { OwnPages::claim(&self.machine, start, cut) })
    }

    /// Each arm names its cut again, so that a heap that never cuts exactly links no code for that.
    #[inline(always)]
    fn take_large(&self, cut: Cut, align: usize, dma: bool, source: Source) -> Option<OwnPages<'_, P>> {
        match cut {
            Cut::Block { order } => self.machine.take_pages(Cut::Block { order }, align, dma, source),
            Cut::Run { blocks } => self.machine.take_pages(Cut::Run { blocks }, align, dma, source),
            Cut::Exact { pages } if Self::CUTS_EXACTLY => {
                self.machine.take_pages(Cut::Exact { pages }, align, dma, source)
            }
            Cut::Exact { .. } | Cut::Slab { .. } => None,
        }
    }

    #[doc(alias = "kmalloc_large")]
    #[inline(never)]
    pub(super) fn alloc_large(&self, request: &Request) -> Allocated {
        let dma = request.flags.contains(AllocFlags::DMA);
        if self.state() < SlabState::Up {
            return Err(AllocError::NotStarted);
        }
        if dma && !self.platform().has_dma_zone() {
            return Err(AllocError::NotDma);
        }
        let (cut, layout) = Self::cut_for(request.need).ok_or(AllocError::TooLarge)?;
        let size = layout.size();
        if keeps::<P>(Extras::DEBUGGING) && self.config().debug.intersects(CacheFlags::DEBUG) {
            self.warn_if_caller_may_not_wait(request);
        }
        if self.hooks.has(Hooks::FAIL.on::<P>()) {
            self.injector.roll(request.origin)?;
        }
        let group = self.payer_of_large(request.flags);
        group.map_or(Ok(()), |group| group.charge(size))?;
        self.keep_under_ceiling(size / P::PAGE_SIZE);
        let found =
            self.search(request, &|source| Some((self.take_large(cut, layout.align(), dma, source)?, source.node)));
        let (mut pages, node) = found.inspect_err(|_| group.into_iter().for_each(|group| group.uncharge(size)))?;
        self.raise_ceiling(0);

        pages.mark(self.large.owner(), node);
        if request.flags.contains(AllocFlags::ZERO) || self.config().init_on_alloc {
            pages.zero_from(0);
        }
        let address = pages.start();
        let block: Unlisted<LargeBlock> = pages.into_descriptor(Permit(()));
        block.charges.set(group.map_or(0, address_of));
        block.count_and_mark.set(u32::from(cut.order_and_count().1) | self.mark.get() << 16);
        let tag = match cut {
            Cut::Run { .. } => RUN,
            Cut::Exact { .. } => EXACT,
            _ => 0,
        };
        if self.tracks_large_blocks() {
            let (bits, site) = PackedOrigin::new(request.origin.resolve(self.config().observer)).parts();
            block.site.set(site);
            self.machine.locked(&self.large.tracked, |tracked| {
                block.open(tag | bits);
                tracked.push_front(block);
            });
        } else {
            block.open(tag);
        }
        self.tell(Event::Large { pages: size / P::PAGE_SIZE });
        Ok(pointer(address))
    }

    /// Returns the size that a block had, and whether it now holds `size` bytes.
    pub(super) fn resize_large_in_place(&self, own: OwnLarge, size: Option<usize>, flags: AllocFlags) -> (usize, bool) {
        let block = own.0;
        let usable = block.size::<P>();
        if let Some(pages) = size.and_then(Self::exact_pages).filter(|_| block.tag() & EXACT != 0)
            && let new = usize::from(pages).saturating_mul(P::PAGE_SIZE)
            && (new < usable || new > usable && self.may_grow(&own, flags))
        {
            self.recut(own, pages, flags.contains(AllocFlags::DMA));
        }
        (usable, size.is_some_and(|size| size <= block.size::<P>()))
    }

    /// Whether a block has the payer and the node that these flags demand of a new one. Its zone is
    /// the platform's business.
    fn may_grow(&self, own: &OwnLarge, flags: AllocFlags) -> bool {
        self.payer_of_large(flags).is_none_or(|group| address_of(group) == own.0.charges.get())
            && (!flags.contains(AllocFlags::THISNODE) || own.0.node() == self.machine.local_node())
    }

    /// Gives an exact block so many pages, if those after it are free and its group can pay.
    fn recut(&self, own: OwnLarge, count: u16, dma: bool) {
        let block = own.0;
        let group = own.payer();
        let Some(mut pages) = self.pages_of(own) else { return };
        let old = pages.size();
        let new = usize::from(count).saturating_mul(P::PAGE_SIZE);
        let gained = new.saturating_sub(old);
        if gained > 0 && group.is_some_and(|group| group.charge(gained).is_err()) {
            return;
        }
        if self.config().init_on_free {
            pages.zero_from(new);
        }
        self.keep_under_ceiling(gained / P::PAGE_SIZE);
        let is_done = pages.resize(count, self.large.owner(), dma);
        block.count_and_mark.set(block.count_and_mark.get() & !0xffff | (pages.size() / P::PAGE_SIZE) as u32);
        group.into_iter().for_each(|group| group.uncharge(old + gained - pages.size()));
        self.tell(Event::Phrase(if is_done { "resized the block in place" } else { "the next pages are taken" }));
        self.raise_ceiling(0);
    }

    #[inline(never)]
    pub(super) fn free_large(&self, own: OwnLarge) {
        let block = own.0;
        let group = own.payer().filter(|_| keeps::<P>(Extras::ACCOUNTING));
        let Some(mut pages) = self.pages_of(own) else { return };
        self.tell(Event::Large { pages: pages.size() / P::PAGE_SIZE });
        // SAFETY: by the invariant of `OwnLarge` it is live, so `alloc_large` put it on that list or on none.
        unsafe {
            if self.tracks_large_blocks() {
                self.machine.locked(&self.large.tracked, |tracked| tracked.remove(block).close(FREED));
            } else {
                Unlisted::claim(block).close(FREED);
            }
        }
        if let Some(group) = group {
            block.charges.set(0);
            group.uncharge(pages.size());
        }
        if self.config().init_on_free {
            pages.zero_from(0);
        }
        pages.give_back();
    }
}

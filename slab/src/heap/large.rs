//! Blocks too large for any class, which are whole pages with no slab around them.
//!
//! A block is cut, in thought, into the fewest pieces that are each aligned to their size, and the
//! first page of each piece leads to the block. So the block around any address is found by
//! looking at one page for each order, with no list and no lock.

use core::alloc::Layout;
use core::iter;
use core::num::NonZeroUsize;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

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
use crate::raw::list::{Linked, List, Unlisted};
use crate::raw::lock::Lock;
use crate::raw::machine::{Machine, Source};
use crate::raw::memory::{address_of, align_up, at, pointer};
use crate::raw::page::{Page, View, page_view};
use crate::raw::topology::NodeId;

page_view! {
    /// The descriptor of a large block's first page. Its charges are the address of its group.
    LargeBlock {
        /// How many blocks of its order it has, and in the upper half the heap's mark.
        count_and_mark,
        /// Who allocated it, with three more bits in the tag.
        site,
    }
}

/// In the tag: the site's three bits, then the [`Kind`], then whether the block has been freed.
const SITE_BITS: u8 = 7;
const KIND_SHIFT: u32 = 3;
const FREED: u8 = 1 << 5;

/// How the platform gave a block's pages.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// As one block of some order.
    Block,
    /// As a run of blocks of the top order.
    Run,
    /// As a run of single pages, which can change its length.
    Exact,
}

/// The pages that a request comes to.
#[derive(Clone, Copy)]
struct Cut {
    kind: Kind,
    order: u8,
    count: u16,
    layout: Layout,
}

impl Cut {
    fn new<P: Platform>(Need { size, align }: Need, may_be_exact: bool) -> Option<Self> {
        let top_block = P::PAGE_SIZE << MAX_ORDER;
        let natural = if size.is_power_of_two() { size.min(top_block) } else { 1 };
        let align = if align == Need::NATURAL { natural } else { align };
        let (kind, order, count) = match size.max(align) {
            _ if may_be_exact && size <= Self::most_exact::<P>() => (Kind::Exact, 0, size.div_ceil(P::PAGE_SIZE)),
            bytes if bytes <= top_block => {
                (Kind::Block, bytes.div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8, 1)
            }
            _ => (Kind::Run, MAX_ORDER, size.div_ceil(top_block)),
        };
        let layout = Layout::from_size_align(count.checked_mul(P::PAGE_SIZE << order)?, align).ok()?;
        Some(Self { kind, order, count: count.try_into().ok()?, layout })
    }

    /// A block counts its pages in 16 bits.
    fn most_exact<P: Platform>() -> usize {
        usize::from(u16::MAX).saturating_mul(P::PAGE_SIZE)
    }

    fn take<P: Platform, B: Backend>(
        self,
        machine: &Machine<P>,
        dma: bool,
        source: Source,
    ) -> Option<(NonZeroUsize, NodeId)> {
        let address = match self.kind {
            Kind::Block => machine.take_pages(self.order, dma, source),
            Kind::Run => machine.take_run(self.layout, dma, source),
            Kind::Exact if Heap::<P, B>::CUTS_EXACTLY => machine.take_exact(self.layout, dma, source),
            Kind::Exact => None,
        };
        Some((address?, source.node))
    }
}

impl LargeBlock {
    pub(super) fn size<P: Platform>(&self) -> usize {
        usize::from(self.count_and_mark.get() as u16) * self.bytes::<P>()
    }

    pub(super) fn range<P: Platform>(&self) -> Range<usize> {
        self.first_slot()..self.first_slot().saturating_add(self.size::<P>())
    }

    fn kind(&self) -> Kind {
        [Kind::Block, Kind::Run].get(usize::from(self.tag() >> KIND_SHIFT & 3)).copied().unwrap_or(Kind::Exact)
    }
}

/// Where each piece of a block starts.
fn pieces<P: Platform>(block: Range<usize>) -> impl Iterator<Item = usize> {
    iter::successors(Some(block.start), move |&start| {
        let order = start.trailing_zeros().min((block.end - start).ilog2());
        Some(start + (1 << order).min(P::PAGE_SIZE << MAX_ORDER)).filter(|&next| next < block.end)
    })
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

    /// Forgets the blocks of the heap's last life.
    pub(super) fn start<P: Platform>(&self, machine: &Machine<P>) {
        self.machine.set(address_of(machine));
        machine.locked(&self.tracked, |tracked| *tracked = List::EMPTY);
    }

    /// The block that starts at an address, given the descriptor of its page.
    #[inline]
    pub(super) fn starting_at(&self, page: &'static Page, address: usize) -> Option<&'static LargeBlock> {
        // SAFETY: the page heads a large block. If that goes, its fields are stale but still numbers.
        (page.is_open_for(address_of(self)) && page.first_slot() == address).then(|| unsafe { page.view() })
    }

    /// The block around any address. Unless something keeps it, the answer may be stale.
    pub(super) fn around<P: Platform>(&self, machine: &Machine<P>, address: usize) -> Option<&'static LargeBlock> {
        let mut pages =
            (0..=MAX_ORDER).filter_map(|order| machine.try_page(address & (P::PAGE_SIZE << order).wrapping_neg()));
        let start = pages.find(|page| page.owner() == address_of(self))?.first_slot();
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
            let first = match only {
                Some(block) => {
                    Some(block).filter(|block| tracked.len() > 0 && block.page().is_open_for(address_of(self)))
                }
                None => tracked.first(),
            };
            for block in first.into_iter().flat_map(Linked::and_later).take(only.map_or(usize::MAX, |_| 1)) {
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
        let cut = Cut::new::<P>(request.need, Self::CUTS_EXACTLY).ok_or(AllocError::TooLarge)?;
        let size = cut.layout.size();
        if keeps::<P>(Extras::DEBUGGING) && self.config().debug.intersects(CacheFlags::DEBUG) {
            self.warn_if_caller_may_not_wait(request);
        }
        if self.hooks.has(Hooks::FAIL.on::<P>()) {
            self.injector.roll(request.origin)?;
        }
        let group = self.payer_of_large(request.flags);
        group.map_or(Ok(()), |group| group.charge(size))?;
        self.keep_under_ceiling(size / P::PAGE_SIZE);
        let found = self.search(request, &|source| cut.take::<P, B>(&self.machine, dma, source));
        let (address, node) = found.inspect_err(|_| group.into_iter().for_each(|group| group.uncharge(size)))?;
        self.raise_ceiling(0);

        // SAFETY: the pages have just been allocated, and are ours until we return them.
        let block: Unlisted<LargeBlock> = unsafe {
            for piece in pieces::<P>(address.get()..address.get() + size) {
                self.machine.page(piece).mark(address_of(&self.large), address.get(), cut.order, node);
            }
            if request.flags.contains(AllocFlags::ZERO) || self.config().init_on_alloc {
                at::<u8>(address.get()).write_bytes(0, size);
            }
            let page = self.machine.page(address.get());
            page.charges().set(group.map_or(0, address_of));
            Unlisted::claim(page.view())
        };
        block.count_and_mark.set(u32::from(cut.count) | self.mark.get() << 16);
        let tag = (cut.kind as u8) << KIND_SHIFT;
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
    ///
    /// # Safety
    /// The block is a live one of this heap's, and the caller's, who gives up all but `size` bytes.
    pub(super) unsafe fn resize_large_in_place(
        &self,
        block: &LargeBlock,
        size: Option<usize>,
        flags: AllocFlags,
    ) -> (usize, bool) {
        let usable = block.size::<P>();
        let is_exact = Self::CUTS_EXACTLY && block.kind() == Kind::Exact;
        if let Some(size) = size.filter(|&size| is_exact && size <= Cut::most_exact::<P>())
            && let new = align_up(size, P::PAGE_SIZE)
            && (new < usable || new > usable && self.may_grow(block, flags))
        {
            // SAFETY: the block is exact and the caller's, who has no use for the pages that it loses.
            unsafe { self.recut(block, new, flags.contains(AllocFlags::DMA)) };
        }
        (usable, size.is_some_and(|size| size <= block.size::<P>()))
    }

    /// Whether a block has the payer and the node that these flags demand of a new one. Its zone is
    /// the platform's business.
    fn may_grow(&self, block: &LargeBlock, flags: AllocFlags) -> bool {
        // SAFETY: the charges are only read, and compared as a number.
        let payer = unsafe { block.page().charges() }.get();
        self.payer_of_large(flags).is_none_or(|group| address_of(group) == payer)
            && (!flags.contains(AllocFlags::THISNODE) || block.node() == self.machine.local_node())
    }

    /// Gives a block so many bytes of whole pages, if those after it are free and its group can pay.
    ///
    /// # Safety
    /// The block is an exact one of this heap's, and the caller's. The pages that it loses are not in use.
    unsafe fn recut(&self, block: &LargeBlock, new: usize, dma: bool) {
        let Range { start, end } = block.range::<P>();
        let old = end - start;
        let (gained, lost) = (new.saturating_sub(old), old.saturating_sub(new));
        // SAFETY: `alloc_large` recorded a static group or none, and had the run from `take_exact`. Only
        // pages that the block has at that moment are marked, disowned or zeroed.
        unsafe {
            let group = at::<Group>(block.page().charges().get()).as_ref();
            if gained > 0 && group.is_some_and(|group| group.charge(gained).is_err()) {
                return;
            }
            if self.config().init_on_free {
                at::<u8>(end - lost).write_bytes(0, lost);
            }
            self.keep_under_ceiling(gained / P::PAGE_SIZE);
            pieces::<P>(start..end).skip(1).for_each(|piece| self.machine.page(piece).disown());
            let is_done = self.machine.resize_exact(NonZeroUsize::new_unchecked(start), old, new, dma);
            let size = if is_done { new } else { old };
            for piece in pieces::<P>(start..start + size).skip(1) {
                self.machine.page(piece).mark(address_of(&self.large), start, 0, block.node());
            }
            block.count_and_mark.set(block.count_and_mark.get() & !0xffff | (size / P::PAGE_SIZE) as u32);
            group.into_iter().for_each(|group| group.uncharge(old + gained - size));
            self.tell(Event::Phrase(if is_done { "resized the block in place" } else { "the next pages are taken" }));
        }
        self.raise_ceiling(0);
    }

    /// # Safety
    /// The block is a live one of this heap's, and is given up.
    #[inline(never)]
    pub(super) unsafe fn free_large(&self, block: &'static LargeBlock) {
        let bytes = block.range::<P>();
        let kind = block.kind();
        self.tell(Event::Large { pages: bytes.len() / P::PAGE_SIZE });
        // SAFETY: `alloc_large` put the block on the list or on none, recorded a static group, and
        // said how it got the pages, which are ours again.
        unsafe {
            if self.tracks_large_blocks() {
                self.machine.locked(&self.large.tracked, |tracked| tracked.remove(block).close(FREED));
            } else {
                Unlisted::claim(block).close(FREED);
            }
            if keeps::<P>(Extras::ACCOUNTING) && block.page().charges().get() != 0 {
                (*at::<Group>(block.page().charges().swap(0, Relaxed))).uncharge(bytes.len());
            }
            if self.config().init_on_free {
                at::<u8>(bytes.start).write_bytes(0, bytes.len());
            }
            pieces::<P>(bytes.clone()).for_each(|piece| self.machine.page(piece).disown());
            match kind {
                Kind::Block => self.machine.give_pages(bytes.start, block.order()),
                Kind::Run => self.machine.give_run(NonZeroUsize::new_unchecked(bytes.start), bytes.len()),
                Kind::Exact if Self::CUTS_EXACTLY => {
                    self.machine.resize_exact(NonZeroUsize::new_unchecked(bytes.start), bytes.len(), 0, false);
                }
                Kind::Exact => {}
            }
        }
    }
}

//! Allocating, resizing and freeing blocks that are too large for any class: whole pages, with no slab.

use super::large_blocks::{LargeBlock, MAX_COUNT};
use super::request::{Allocated, Request};
use super::state::AnyHeap;
use crate::api::error::AllocError;
use crate::api::flags::{AllocFlags, CacheFlags, Extras};
use crate::api::group::Group;
use crate::api::platform::{MAX_ORDER, Platform, keeps};
use crate::api::step::Event;
use crate::backend::contract::Need;
use crate::backend::hooks::Hooks;
use crate::debug::header::PackedOrigin;
use crate::raw::cell::PlainAccess;
use crate::raw::memory::pointer;
use crate::raw::page::View;
use crate::raw::pages::{PageKind, Source};

/// The ways in which a request can be served, of which a run is tried first.
struct Ways {
    /// How many pages a run would have, and how it would be aligned.
    run: Option<(usize, usize)>,
    /// The order of a block that would do.
    order: Option<u8>,
}

impl<P: Platform> AnyHeap<P> {
    fn ways_to_serve(&self, Need { size, align }: Need) -> Option<Ways> {
        let top_block = P::PAGE_SIZE << MAX_ORDER;
        let natural = if size.is_power_of_two() { size.min(top_block) } else { 1 };
        let align = if align == Need::NATURAL { natural } else { align };
        let order = (size.max(align) <= top_block)
            .then(|| size.max(align).div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8);
        let pages = match size.div_ceil(P::PAGE_SIZE) {
            pages @ ..=MAX_COUNT if self.allocator().facts().cuts_exactly => pages,
            _ if order.is_some() => return Some(Ways { run: None, order }),
            _ => Some(size.div_ceil(top_block)).filter(|&blocks| blocks <= MAX_COUNT)? << MAX_ORDER,
        };
        let fits = pages.checked_mul(P::PAGE_SIZE)?.checked_add(align - 1)? <= isize::MAX.cast_unsigned();
        fits.then_some(Ways { run: Some((pages, align)), order })
    }

    fn tracks_large_blocks(&self) -> bool {
        keeps::<P>(Extras::DEBUGGING) && self.config().debug.contains(CacheFlags::STORE_USER)
    }

    /// The group that a new block with these flags is charged to.
    fn payer_of_large(&self, flags: AllocFlags) -> Option<&'static Group> {
        let is_charged = keeps::<P>(Extras::ACCOUNTING) && flags.contains(AllocFlags::ACCOUNT);
        is_charged.then(|| self.machine.platform.current_group()).flatten()
    }

    pub(super) fn fail_large_if_injected(&self, flags: AllocFlags) -> Result<(), AllocError> {
        if self.hooks.all().on::<P>().contains(Hooks::FAIL) { self.injector.roll(flags) } else { Ok(()) }
    }

    #[doc(alias = "kmalloc_large")]
    #[inline(never)]
    pub(super) fn alloc_large(&self, request: &Request) -> Allocated {
        let dma = request.flags.contains(AllocFlags::DMA);
        let Ways { run, order } = self.ways_to_serve(request.need).ok_or(AllocError::TooLarge)?;
        if keeps::<P>(Extras::DEBUGGING) && self.config().debug.intersects(CacheFlags::DEBUG) {
            self.warn_if_caller_may_not_wait(request);
        }
        self.fail_large_if_injected(request.flags)?;

        let state = self.allocator().state();
        state.before_taking(self, request.need.size.div_ceil(P::PAGE_SIZE));
        let (mut pages, node) = self.search(request, |source: Source| {
            let run = run.and_then(|(pages, align)| self.machine.take_run(pages, align, dma, source));
            Some((run.or_else(|| self.machine.take_block(order?, PageKind::unmovable(dma), source))?, source.node))
        })?;
        let payer = self.payer_of_large(request.flags);
        if let Some(Err(error)) = payer.map(|group| group.charge(pages.size())) {
            pages.give_back();
            return Err(error);
        }
        state.after_taking(self);

        pages.mark(self.large.owner(), node);
        if request.flags.contains(AllocFlags::ZERO) || keeps::<P>(Extras::HARDENING) && self.config().init_on_alloc {
            pages.zero_from(0);
        }
        self.note(Event::Large { pages: pages.cut().pages() });
        let site =
            self.tracks_large_blocks().then(|| PackedOrigin::new(request.origin.resolve(self.config().observer)));
        let block = pointer(pages.start());
        self.large.add(&self.machine, pages, payer, site, self.mark.get() as u16);
        Ok(block)
    }

    /// Gives a run the pages for `size` bytes, if those after it are free and its group can pay.
    ///
    /// # Safety
    /// The block is a live one of this heap, and is the caller's alone.
    pub(super) unsafe fn resize_large(&self, block: &'static LargeBlock, size: usize, flags: AllocFlags) {
        // SAFETY: the condition is the same.
        let (mut pages, payer) = unsafe { block.claim(&self.machine) };
        let count = size.div_ceil(P::PAGE_SIZE);
        if !self.allocator().facts().cuts_exactly
            || !block.is_resizable()
            || count > MAX_COUNT
            || count == pages.cut().pages()
        {
            return;
        }
        let old = pages.size();
        let new = count.saturating_mul(P::PAGE_SIZE);
        let gained = new.saturating_sub(old);
        // New pages must have the payer and the node that the flags demand. The zone is the platform's business.
        let may_grow = || {
            self.payer_of_large(flags).is_none_or(|due| payer.is_some_and(|payer| core::ptr::eq(payer, due)))
                && (!flags.contains(AllocFlags::THISNODE) || block.node() == self.machine.local_node())
                && payer.is_none_or(|group| group.charge(gained).is_ok())
        };
        if gained > 0 && !may_grow() {
            return;
        }
        if keeps::<P>(Extras::HARDENING) && self.config().init_on_free {
            pages.zero_from(new);
        }
        let state = self.allocator().state();
        state.before_taking(self, gained / P::PAGE_SIZE);
        self.machine.masked(|cpu| {
            pages.resize(cpu, count, self.large.owner(), flags.contains(AllocFlags::DMA));
            block.set_pages(pages.cut().pages());
        });
        if let Some(group) = payer {
            group.uncharge(old + gained - pages.size());
        }
        let is_done = pages.size() == new;
        self.note(Event::Phrase(if is_done { "resized the block in place" } else { "the next pages are taken" }));
        state.after_taking(self);
    }

    /// # Safety
    /// The block is a live one of this heap, and is not used again.
    #[inline(never)]
    pub(super) unsafe fn free_large(&self, block: &'static LargeBlock) {
        // SAFETY: the block is the caller's, and `alloc_large` gave it a site if the heap tracks blocks.
        let (mut pages, payer) = unsafe {
            let claimed = block.claim(&self.machine);
            self.large.remove(&self.machine, block, self.tracks_large_blocks());
            claimed
        };
        self.note(Event::Large { pages: pages.cut().pages() });
        if let Some(group) = payer.filter(|_| keeps::<P>(Extras::ACCOUNTING)) {
            group.uncharge(pages.size());
        }
        if keeps::<P>(Extras::HARDENING) && self.config().init_on_free {
            pages.zero_from(0);
        }
        pages.give_back();
    }
}

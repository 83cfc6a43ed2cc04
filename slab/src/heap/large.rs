//! Allocating, resizing and freeing blocks that are too large for any class: whole pages, with no slab.

use super::large_blocks::{LargeBlock, MAX_COUNT};
use super::request::{Allocated, Request};
use super::state::AnyHeap;
use crate::api::error::AllocError;
use crate::api::flags::{AllocFlags, CacheFlags, Extras};
use crate::api::group::Group;
use crate::api::platform::{MAX_ORDER, Platform, keeps};
use crate::api::site::Origin;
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
    /// What was asked for a checked block is kept in the descriptor of its second page.
    const SMALLEST_CHECKED: usize = 2 * P::PAGE_SIZE;

    fn ways_to_serve(&self, Need { size, align }: Need) -> Option<Ways> {
        let top_block = P::PAGE_SIZE << MAX_ORDER;
        let natural = if size.is_power_of_two() { size.min(top_block) } else { 1 };
        let align = if align == Need::NATURAL { natural } else { align };
        let order = (size.max(align) <= top_block)
            .then(|| size.max(align).div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8);
        let pages = match size.div_ceil(P::PAGE_SIZE) {
            pages @ ..=MAX_COUNT if self.allocator().facts.cuts_exactly => pages,
            _ if order.is_some() => return Some(Ways { run: None, order }),
            _ => Some(size.div_ceil(top_block)).filter(|&blocks| blocks <= MAX_COUNT)? << MAX_ORDER,
        };
        let fits = pages.checked_mul(P::PAGE_SIZE)?.checked_add(align - 1)? <= isize::MAX.cast_unsigned();
        fits.then_some(Ways { run: Some((pages, align)), order })
    }

    /// What is recorded of who allocates a checked block.
    fn site_to_keep(&self, origin: Origin) -> PackedOrigin {
        let stores_users = self.config().debug.contains(CacheFlags::STORE_USER);
        if stores_users { PackedOrigin::new(origin.resolve(self.config().observer)) } else { PackedOrigin::default() }
    }

    /// The group that a new block with these flags is charged to.
    fn payer_of_large(&self, flags: AllocFlags) -> Option<&'static Group> {
        let is_charged = keeps::<P>(Extras::ACCOUNTING) && flags.contains(AllocFlags::ACCOUNT);
        is_charged.then(|| self.machine.platform.current_group()).flatten()
    }

    pub(super) fn fail_large_if_injected(&self, flags: AllocFlags) -> Result<(), AllocError> {
        if self.own_hooks().contains(Hooks::FAIL) { self.injector.roll(flags) } else { Ok(()) }
    }

    #[doc(alias = "kmalloc_large")]
    #[inline(never)]
    pub(super) fn alloc_large(&self, request: &Request) -> Allocated {
        let dma = request.flags.contains(AllocFlags::DMA);
        let is_checked = self.checks_large_blocks();
        let mut need = request.need;
        if is_checked {
            self.warn_if_caller_may_not_wait(request);
            need.size = need.size.max(Self::SMALLEST_CHECKED);
        }
        let Ways { run, order } = self.ways_to_serve(need).ok_or(AllocError::TooLarge)?;
        self.fail_large_if_injected(request.flags)?;

        let state = self.allocator().state;
        state.before_taking(self, request.need.size.div_ceil(P::PAGE_SIZE));
        let found = self.search(request, |source: Source| {
            let run = run.and_then(|(pages, align)| self.machine.take_run(pages, align, dma, source));
            Some((run.or_else(|| self.machine.take_block(order?, PageKind::unmovable(dma), source))?, source.node))
        });
        let (mut pages, node) = found.inspect_err(|_| self.note(Event::Failed))?;
        let payer = self.payer_of_large(request.flags);
        if let Some(Err(error)) = payer.map(|group| group.charge(pages.size())) {
            pages.give_back();
            return Err(error);
        }
        state.after_taking(self);

        pages.mark(self.large.owner(), node);
        if request.flags.contains(AllocFlags::ZERO) || self.own_hooks().contains(Hooks::INIT_ON_ALLOC) {
            pages.zero_from(0);
        }
        self.note(Event::Large { pages: pages.cut().pages() });
        let site = is_checked.then(|| self.site_to_keep(request.origin));
        let block = pointer(pages.start());
        let added = self.large.add(&self.machine, pages, payer, site, self.mark.get() as u16);
        if is_checked {
            // SAFETY: the block is new, and serves the request.
            unsafe { self.start_checking(added, request.asked()) };
        }
        if self.own_hooks().contains(Hooks::PROFILE) {
            self.add_to_profile(block.addr().get(), None, request, self.sample(Hooks::PROFILE, request).bytes);
        }
        Ok(block)
    }

    /// Makes a block fit a request where it is, and returns whether it could.
    ///
    /// # Safety
    /// The block is a live one of this heap, and is the caller's alone.
    pub(super) unsafe fn resize_large(&self, block: &'static LargeBlock, request: &Request) -> bool {
        let Request { need: Need { size, .. }, flags, origin, .. } = *request;
        // SAFETY: the block is the caller's, and has the size that is recorded for it.
        unsafe {
            if !self.checks_large_blocks() {
                self.resize_run(block, size, flags);
                return size <= block.size::<P>();
            }
            let before = self.stop_checking(block, origin);
            self.resize_run(block, size.max(Self::SMALLEST_CHECKED), flags);
            let fits = size <= block.size::<P>();
            if let Some(asked) = if fits { Some(request.asked()) } else { before } {
                self.start_checking(block, asked);
            }
            fits
        }
    }

    /// Gives a run the pages for `size` bytes, if those after it are free and its group can pay.
    ///
    /// # Safety
    /// The block is a live one of this heap, and is the caller's alone.
    unsafe fn resize_run(&self, block: &'static LargeBlock, size: usize, flags: AllocFlags) {
        // SAFETY: the condition is the same.
        let (mut pages, payer) = unsafe { block.claim(&self.machine) };
        let count = size.div_ceil(P::PAGE_SIZE);
        let Some(resize) = self.allocator().resize_run else { return };
        if !block.is_resizable() || count > MAX_COUNT || count == pages.cut().pages() {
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
        if self.own_hooks().contains(Hooks::INIT_ON_FREE) {
            pages.zero_from(new);
        }
        let state = self.allocator().state;
        state.before_taking(self, gained / P::PAGE_SIZE);
        self.machine.masked(|cpu| {
            resize(&mut pages, cpu, count, self.large.owner(), flags.contains(AllocFlags::DMA));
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
    pub(super) unsafe fn free_large(&self, block: &'static LargeBlock, origin: Origin) {
        if self.own_hooks().contains(Hooks::PROFILE) {
            self.remove_from_profile(block.first_slot());
        }
        // SAFETY: the block is the caller's, and `alloc_large` gave it a site if the heap checks blocks.
        let (mut pages, payer) = unsafe {
            let is_checked = self.checks_large_blocks();
            if is_checked {
                self.stop_checking(block, origin);
            }
            let claimed = block.claim(&self.machine);
            self.large.remove(&self.machine, block, is_checked);
            claimed
        };
        self.note(Event::Large { pages: pages.cut().pages() });
        if let Some(group) = payer.filter(|_| keeps::<P>(Extras::ACCOUNTING)) {
            group.uncharge(pages.size());
        }
        if self.own_hooks().contains(Hooks::INIT_ON_FREE) {
            pages.zero_from(0);
        }
        pages.give_back();
    }
}

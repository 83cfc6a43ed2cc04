//! Allocating from a cache. Each step is taken only if the one before it would not do:
//!
//! 1. In the caller: the CPU's stock, if no hook is set, or only hardening.
//! 2. The cache's [route](super::routes). If no hook is set, that is the back end's whole ladder:
//!    [`alloc_by_refill`](KmemCache::alloc_by_refill). Otherwise it is the CPU's stock, if the hooks
//!    are cheap: [`alloc_with`](KmemCache::alloc_with).
//! 3. [`serve`](KmemCache::serve): any request, on any node, with every check.

use core::alloc::Layout;
use core::hint::cold_path;
use core::num::NonZeroUsize;
use core::panic::Location;
use core::ptr::NonNull;

use super::cache::KmemCache;
use super::routes::{Answer, Routes, no_tail_call};
use super::sinks::{AnyCheap, Hardened, Hit, HookSet, Path, Seen};
use crate::api::error::AllocError;
use crate::api::flags::{AllocFlags, Extras};
use crate::api::platform::{Platform, keeps};
use crate::api::site::Origin;
use crate::api::spec::WORD;
use crate::api::step::Event;
use crate::backend::context::{Context, Sink};
use crate::backend::contract::{Allocate, Attempt, Backend, FindSlots, Need};
use crate::backend::hooks::Hooks;
use crate::raw::memory::{align_up, at, cells_at, pointer, zero};
use crate::raw::pages::Source;
use crate::raw::slot::Slot;

/// An object, or why there is none.
pub(crate) type Allocated = Result<NonNull<u8>, AllocError>;

/// An allocation, as it goes down the slow path.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) need: Need,
    pub(crate) flags: AllocFlags,
    pub(crate) node: Option<usize>,
    pub(crate) origin: Origin,
}

impl Request {
    #[inline(always)]
    pub(crate) fn new(need: Need, flags: AllocFlags, origin: Origin) -> Self {
        Self { need, flags, node: None, origin }
    }

    /// A request for one of the heap's own structures.
    pub(super) fn own(need: Need, flags: AllocFlags, node: Option<usize>) -> Self {
        Self { need, flags: flags.for_metadata() | AllocFlags::OWN, node, origin: Origin::Heap }
    }
}

impl From<Layout> for Need {
    #[inline(always)]
    fn from(layout: Layout) -> Self {
        Self { size: layout.size(), align: layout.align() }
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Allocates an object, from the calling CPU's node if that has memory.
    #[doc(alias = "kmem_cache_alloc")]
    #[inline(always)]
    #[track_caller]
    pub fn alloc(&self, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        let seen = self.hooks_on(Path::Take);
        let taken = if seen.hooks().is_empty() {
            self.take_quietly(seen, self.need, flags)
        } else {
            cold_path();
            let is_inlined = Routes::<P, B>::HARDENS_ALLOC && flags.are_plain();
            if is_inlined { self.take_with::<Hardened>(seen, self.need, false) } else { None }
        };
        if let Some(object) = taken {
            return Ok(object);
        }
        cold_path();
        let route = if flags.are_plain() { self.routes.alloc } else { Self::alloc_with_any };
        let answer = route(self, flags, seen, Location::caller());
        no_tail_call();
        answer.into()
    }

    /// Allocates an object filled with zeros.
    #[doc(alias = "kmem_cache_zalloc")]
    #[inline]
    #[track_caller]
    pub fn zalloc(&self, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        self.alloc(flags | AllocFlags::ZERO)
    }

    /// Allocates an object from `node` or, without [`THISNODE`](AllocFlags::THISNODE), from the
    /// nearest node that has memory.
    #[doc(alias = "kmem_cache_alloc_node")]
    #[track_caller]
    pub fn alloc_node(&self, flags: AllocFlags, node: usize) -> Result<NonNull<u8>, AllocError> {
        self.serve(&Request { need: self.need, flags, node: Some(node), origin: Origin::Source(Location::caller()) })
    }

    /// Overwrites all of `objects` with new objects. If that fails, none has been allocated.
    #[doc(alias = "kmem_cache_alloc_bulk")]
    #[inline]
    #[track_caller]
    pub fn alloc_bulk(&self, flags: AllocFlags, objects: &mut [NonNull<u8>]) -> Result<(), AllocError> {
        let mut done = 0;
        loop {
            if let Some(cx) = self.quiet(self.hooks_on(Path::Take)).filter(|_| flags.are_plain()) {
                done += self.backend.try_alloc_bulk(cx, &mut objects[done..]);
            }
            let Some(next) = objects.get_mut(done) else { return Ok(()) };
            match self.alloc(flags) {
                Ok(object) => *next = object,
                Err(error) => {
                    // SAFETY: they have just been allocated, and the caller will not get them.
                    unsafe { self.free_bulk(&objects[..done]) };
                    return Err(error);
                }
            }
            done += 1;
        }
    }

    /// The fast path.
    #[inline(always)]
    pub(super) fn try_alloc(&self, need: Need, flags: AllocFlags) -> Option<NonNull<u8>> {
        self.take_quietly(self.hooks_on(Path::Take), need, flags)
    }

    /// Callers' flags are mostly constants, so only those who ask for zeros pay.
    #[inline(always)]
    fn take_quietly(&self, seen: Seen, need: Need, flags: AllocFlags) -> Option<NonNull<u8>> {
        let cx = self.quiet(seen).filter(|_| self.stock_will_do(flags))?;
        let slot = self.backend.try_alloc(cx, need)?;
        if flags.contains(AllocFlags::ZERO) {
            self.zero(cx, &slot);
        }
        Some(pointer(slot.into_address()))
    }

    /// The fast path again, in a cache that is hardened, counted or zeroed.
    #[inline(always)]
    pub(super) fn try_alloc_with_options(&self, need: Need, flags: AllocFlags) -> Option<NonNull<u8>> {
        let seen =
            Some(self.hooks_on(Path::Take)).filter(|seen| !seen.hooks().is_empty() && self.stock_will_do(flags))?;
        self.take_with::<AnyCheap>(seen, need, flags.contains(AllocFlags::ZERO))
    }

    #[inline(always)]
    fn take_with<H: HookSet>(&self, seen: Seen, need: Need, wants_zeros: bool) -> Option<NonNull<u8>> {
        let hit = Hit::default();
        let cx = self.cheap::<H>(seen, &hit)?;
        let slot = self.backend.try_alloc(cx, need)?;
        cx.note(Event::Allocated);
        if wants_zeros || cx.has(Hooks::INIT_ON_ALLOC) {
            self.zero(cx, &slot);
        }
        Some(pointer(slot.into_address()))
    }

    /// Refills the CPU's stock from its own node, and takes an object.
    #[inline(always)]
    pub(super) fn try_refill(&self, need: Need, flags: AllocFlags) -> Option<NonNull<u8>> {
        if flags.are_plain() { self.alloc_quietly(need, flags) } else { None }
    }

    /// Goes down the back end's whole ladder, if no hook is set. The flags are plain.
    #[inline(always)]
    fn alloc_quietly(&self, need: Need, flags: AllocFlags) -> Option<NonNull<u8>> {
        let cx = self.quiet_ladder(self.hooks_on(Path::Refill))?;
        self.backend.alloc_local(cx, need, flags).map(|slot| pointer(slot.into_address()))
    }

    /// The route of a cache that has no options.
    pub(super) fn alloc_by_refill(&self, flags: AllocFlags, _: Seen, caller: &'static Location) -> Answer {
        self.or_serve(self.alloc_quietly(self.need, flags), flags, caller)
    }

    /// The route of a cache whose options are `H`.
    pub(super) fn alloc_with<H: HookSet>(&self, flags: AllocFlags, seen: Seen, caller: &'static Location) -> Answer {
        self.or_serve(self.take_with::<H>(seen, self.need, false), flags, caller)
    }

    /// The route of a cache with other cheap options, and of flags that are not plain.
    #[inline(never)]
    pub(super) fn alloc_with_any(&self, flags: AllocFlags, _: Seen, caller: &'static Location) -> Answer {
        self.or_serve(self.try_alloc_with_options(self.need, flags), flags, caller)
    }

    /// The route of a cache whose options are not all cheap.
    pub(super) fn alloc_with_checks(&self, flags: AllocFlags, _: Seen, caller: &'static Location) -> Answer {
        self.serve(&Request::new(self.need, flags, Origin::Source(caller))).into()
    }

    #[inline(always)]
    fn or_serve(&self, found: Option<NonNull<u8>>, flags: AllocFlags, caller: &'static Location) -> Answer {
        if let Some(object) = found {
            return Ok(object).into();
        }
        cold_path();
        let answer = self.alloc_slowly(flags, caller);
        no_tail_call();
        answer
    }

    #[inline(never)]
    fn alloc_slowly(&self, flags: AllocFlags, caller: &'static Location) -> Answer {
        self.serve(&Request::new(self.need, flags, Origin::Source(caller))).into()
    }

    /// Whether any object from the CPU's stock will do, zeroed if need be.
    #[inline(always)]
    fn stock_will_do(&self, flags: AllocFlags) -> bool {
        flags.are_plain() || (flags - AllocFlags::ZERO).are_plain() && self.owner.ctor.is_none()
    }

    /// Fills the object of a slot that has no guards with zeros.
    #[inline(always)]
    pub(super) fn zero(&self, cx: Context<P, impl Sink>, slot: &Slot) {
        let bytes = align_up(self.backend.extent(cx, slot.borrow()).room, WORD);
        // SAFETY: the slot is ours, and an object's room is padded to a whole word.
        zero(unsafe { cells_at(slot.address(), bytes / WORD) });
    }

    /// The same in any cache.
    #[inline(never)]
    pub(super) fn zero_any(&self, slot: &Slot) {
        if !self.is_checked() {
            return self.zero(self.watched(), slot);
        }
        // An object may be large, so the checker's lock is held only to learn its size.
        let size = self.usable(slot.borrow());
        // SAFETY: the slot is ours, and its object has so many bytes for its holder.
        unsafe { at::<u8>(slot.address() + self.owner.obj_offset).write_bytes(0, size) }
    }

    /// Serves any request.
    #[inline(never)]
    pub(super) fn serve(&self, request: &Request) -> Allocated {
        let result = self.admit(request).and_then(|()| self.make_live(request));
        if let Ok(object) = result {
            self.log_call("alloc", object.get(), request.origin);
        }
        self.note(if result.is_ok() { Event::Allocated } else { Event::Failed });
        result.map(pointer)
    }

    /// Refuses a request that no object of this cache could serve, or that is to fail on purpose.
    #[inline(always)]
    fn admit(&self, request: &Request) -> Result<(), AllocError> {
        if request.flags.contains(AllocFlags::DMA) && !self.owner.dma {
            return Err(AllocError::NotDma);
        }
        if request.flags.contains(AllocFlags::ZERO) && self.owner.ctor.is_some() {
            return Err(AllocError::Constructed);
        }
        if self.is_checked() {
            self.heap.warn_if_caller_may_not_wait(request);
        }
        if self.has(Hooks::FAIL) { self.heap.injector.roll(request.origin) } else { Ok(()) }
    }

    /// Finds a sound object, has its group pay for it, and zeroes it if need be.
    #[inline(always)]
    fn make_live(&self, request: &Request) -> Result<NonZeroUsize, AllocError> {
        let flags = request.flags;
        let slot = loop {
            let found = self.heap.search(request, &|source| self.take_from(request, source));
            self.report_damaged_list();
            if let Some(slot) = self.check_alloc(found?, request) {
                break slot;
            }
        };
        let is_charged =
            keeps::<P>(Extras::ACCOUNTING) && flags.contains(AllocFlags::ACCOUNT) || self.has(Hooks::ACCOUNT);
        if is_charged && let Err(error) = self.charge(&slot, flags) {
            self.undo_alloc(slot, request.origin);
            return Err(error);
        }
        if flags.contains(AllocFlags::ZERO) || self.has(Hooks::INIT_ON_ALLOC) {
            self.zero_any(&slot);
        }
        Ok(slot.into_address().saturating_add(self.owner.obj_offset))
    }

    #[inline(never)]
    fn take_from(&self, request: &Request, source: Source) -> Option<Slot> {
        let names_node = request.node.is_some() || request.flags.contains(AllocFlags::THISNODE);
        self.backend.alloc(self.watched(), request.need, Attempt { flags: request.flags, source, names_node })
    }

    /// Tells the log of a call, if the cache is traced.
    #[inline(always)]
    pub(super) fn log_call(&self, call: &str, object: usize, origin: Origin) {
        if self.has(Hooks::LOG) && !origin.is_heap() {
            cold_path();
            log::info!("TRACE {} {call} {object:#x}", self.name());
        }
    }
}

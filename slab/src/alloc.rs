//! Allocating from a cache and freeing to it: the fast paths, and the ladder behind them.

use core::alloc::Layout;
use core::hint::cold_path;
use core::panic::Location;
use core::ptr::NonNull;

use crate::address::{at, pointer};
use crate::cache::hook;
use crate::debug::Origin;
use crate::event::Event;
use crate::sync::Relaxed;
use crate::{AllocError, AllocFlags, Backend, KmemCache, Platform};

/// An allocation, as it goes down the slow path.
pub(crate) struct Request {
    pub(crate) size: usize,
    pub(crate) align: usize,
    pub(crate) flags: AllocFlags,
    pub(crate) node: Option<usize>,
    pub(crate) origin: Origin,
}

impl Request {
    #[inline(always)]
    pub(crate) fn new(layout: Layout, flags: AllocFlags, node: Option<usize>, origin: Origin) -> Self {
        Self { size: layout.size(), align: layout.align(), flags, node, origin }
    }

    /// A request for one of the heap's own structures.
    pub(crate) fn for_heap(layout: Layout, flags: AllocFlags, node: Option<usize>) -> Self {
        Self::new(layout, flags.for_metadata(), node, Origin::Heap)
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Allocates an object, from the calling CPU's node if that has memory.
    #[doc(alias = "kmem_cache_alloc")]
    #[inline(always)]
    #[track_caller]
    pub fn alloc(&self, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        match self.try_alloc(self.size, self.align, flags) {
            Some(object) => Ok(object),
            None => {
                cold_path();
                self.alloc_slow(flags, Location::caller())
            }
        }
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
        let request = self.request(flags, Some(node), Origin::Source(Location::caller()));
        // SAFETY: an object's address is not 0.
        self.serve(&request).map(|object| unsafe { pointer(object) })
    }

    /// Overwrites all of `objects` with new objects. If that fails, none has been allocated.
    #[doc(alias = "kmem_cache_alloc_bulk")]
    #[inline]
    #[track_caller]
    pub fn alloc_bulk(&self, flags: AllocFlags, objects: &mut [NonNull<u8>]) -> Result<(), AllocError> {
        let mut done = 0;
        loop {
            if self.may_take(flags) {
                done += B::try_alloc_bulk(self, &mut objects[done..]);
            }
            let Some(next) = objects.get_mut(done) else { return Ok(()) };
            match self.alloc(flags) {
                Ok(object) => (*next, done) = (object, done + 1),
                Err(error) => {
                    // SAFETY: they have just been allocated, and the caller will not get them.
                    unsafe { self.free_bulk(&objects[..done]) };
                    return Err(error);
                }
            }
        }
    }

    /// Frees an object, on any CPU.
    ///
    /// # Safety
    /// The object is a live one of this cache, and is not used again. If the cache has a
    /// constructor, the object is as a constructed one should be.
    #[doc(alias = "kmem_cache_free")]
    #[inline(always)]
    #[track_caller]
    pub unsafe fn free(&self, object: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe { self.free_for(object, Location::caller()) }
    }

    /// # Safety
    /// As for [`free`](Self::free).
    #[inline(always)]
    pub(crate) unsafe fn free_for(&self, object: NonNull<u8>, caller: &'static Location) {
        let object = object.addr().get();
        // SAFETY: the caller's promise. Without hooks, an object is its slot.
        unsafe {
            let plain = self.is_plain();
            if !plain || !B::try_free(self, object) {
                cold_path();
                self.free_slow(object, plain, caller);
            }
        }
    }

    /// Frees several objects.
    ///
    /// # Safety
    /// As for [`free`](Self::free), for each.
    #[doc(alias = "kmem_cache_free_bulk")]
    #[inline]
    #[track_caller]
    pub unsafe fn free_bulk(&self, objects: &[NonNull<u8>]) {
        let caller = Location::caller();
        // SAFETY: as in `free`.
        unsafe {
            if self.is_plain() {
                B::free_bulk(self, objects);
            } else {
                objects.iter().for_each(|object| self.free_slow(object.addr().get(), false, caller));
            }
        }
    }

    /// The one test that the fast paths make.
    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        self.hooks.get() == 0
    }

    /// Whether an object may be handed out just as it is found in the CPU's stock.
    #[inline(always)]
    fn may_take(&self, flags: AllocFlags) -> bool {
        flags.are_plain() && !self.has(!B::FREE_HOOKS)
    }

    /// The fast path. Callers' flags are mostly constants, so only those who ask for zeros pay.
    #[inline(always)]
    pub(crate) fn try_alloc(&self, size: usize, align: usize, flags: AllocFlags) -> Option<NonNull<u8>> {
        let zero = flags.contains(AllocFlags::ZERO);
        if !self.may_take(flags - AllocFlags::ZERO) || zero && self.ctor.is_some() {
            return None;
        }
        let slot = B::try_alloc(self, size, align)?;
        // SAFETY: the slot is ours, and its address is not 0. Without hooks, it is the object.
        unsafe {
            if zero {
                at::<u8>(slot).write_bytes(0, B::measure(self, slot).1);
            }
            Some(pointer(slot))
        }
    }

    #[inline(always)]
    pub(crate) fn request(&self, flags: AllocFlags, node: Option<usize>, origin: Origin) -> Request {
        Request { size: self.object_size(), align: self.align, flags, node, origin }
    }

    /// Refills the CPU's stock and takes an object, if no hook stands in the way of that.
    #[inline(always)]
    pub(crate) fn try_refill(&self, size: usize, align: usize, flags: AllocFlags) -> Option<usize> {
        if flags.are_plain() && self.is_plain() { B::refill(self, size, align, flags) } else { None }
    }

    #[inline(never)]
    fn alloc_slow(&self, flags: AllocFlags, caller: &'static Location) -> Result<NonNull<u8>, AllocError> {
        let object = self.try_refill(self.size, self.align, flags);
        let object = object.map_or_else(|| self.serve(&self.request(flags, None, Origin::Source(caller))), Ok)?;
        // SAFETY: an object's address is not 0.
        Ok(unsafe { pointer(object) })
    }

    /// Serves any request, and returns the object's address.
    #[inline(never)]
    pub(crate) fn serve(&self, request: &Request) -> Result<usize, AllocError> {
        let result = self.serve_with_hooks(request);
        if let Ok(object) = result {
            self.log_call("alloc", object, request.origin);
        }
        self.note(if result.is_ok() { Event::Allocated } else { Event::Failed });
        result
    }

    #[inline]
    fn serve_with_hooks(&self, request: &Request) -> Result<usize, AllocError> {
        let flags = request.flags;
        if flags.contains(AllocFlags::DMA) && !self.allocflags.contains(AllocFlags::DMA) {
            return Err(AllocError::NotDma);
        }
        if flags.contains(AllocFlags::ZERO) && self.ctor.is_some() {
            return Err(AllocError::Constructed);
        }
        if self.has(hook::FAIL) {
            self.heap.injector.roll(request)?;
        }
        let object = loop {
            let slot = self.heap.search(request, |source| B::alloc(self, request.size, request.align, flags, source));
            self.report_corruption();
            let object = slot? + self.guards.obj_offset;
            // SAFETY: the back end has just handed the slot over.
            if !self.has(hook::DEBUG) || unsafe { self.check_alloc(object, request) } {
                break object;
            }
        };
        // SAFETY: the object is live, and ours until we return it.
        unsafe {
            if flags.contains(AllocFlags::ACCOUNT) || self.has(hook::ACCOUNT) {
                self.charge(object - self.guards.obj_offset, flags).inspect_err(|_| {
                    self.take_back(object, request.origin);
                })?;
            }
            if flags.contains(AllocFlags::ZERO) || self.has(hook::INIT_ON_ALLOC) {
                at::<u8>(object).write_bytes(0, self.usable(object));
            }
        }
        Ok(object)
    }

    /// How many bytes of an object its holder may use.
    ///
    /// # Safety
    /// The object is a live one of this cache.
    pub(crate) unsafe fn usable(&self, object: usize) -> usize {
        // SAFETY: the caller's promise.
        unsafe { if self.has(hook::DEBUG) { self.guarded_size(object) } else { B::measure(self, object).1 } }
    }

    /// `declined` says that no hook was set, but the fast path could not take the object.
    ///
    /// # Safety
    /// As for [`free`](Self::free), unless the cache is debugged.
    #[inline(never)]
    unsafe fn free_slow(&self, object: usize, declined: bool, caller: &'static Location) {
        // SAFETY: the caller's promise.
        unsafe {
            if declined {
                B::free(self, object);
            } else if !self.try_free_local(object) {
                self.free_with_hooks(object, Origin::Source(caller));
            }
        }
    }

    /// The fast path of a cache whose only hook is for its nodes, if the object is of the CPU's.
    ///
    /// # Safety
    /// As for [`free_slow`](Self::free_slow).
    #[inline(always)]
    pub(crate) unsafe fn try_free_local(&self, object: usize) -> bool {
        // SAFETY: the caller's promise, and the cache is not debugged.
        B::FREE_HOOKS != 0 && self.hooks.get() == B::FREE_HOOKS && unsafe { B::try_free_local(self, object) }
    }

    /// # Safety
    /// As for [`free_slow`](Self::free_slow).
    #[inline(never)]
    unsafe fn free_with_hooks(&self, object: usize, origin: Origin) {
        // SAFETY: the caller's promise, or else the pointer has been checked.
        unsafe {
            if !self.has(hook::DEBUG) || self.heap.identify(object, Some(self), origin).is_some() {
                self.release(object, origin);
            }
        }
    }

    /// Frees an object, whatever hooks are set.
    ///
    /// # Safety
    /// The address is that of an object of this cache. Unless the cache is debugged, the object
    /// is live. The caller gives it up.
    pub(crate) unsafe fn release(&self, object: usize, origin: Origin) {
        // SAFETY: the caller's promise.
        if unsafe { self.take_back(object, origin) } {
            self.log_call("free", object, origin);
            self.note(Event::Freed);
        }
    }

    fn log_call(&self, call: &str, object: usize, origin: Origin) {
        if self.has(hook::LOG) && !matches!(origin, Origin::Heap) {
            log::info!("TRACE {} {call} {object:#x}", self.name());
        }
    }

    /// Returns whether the object was freed, rather than reported.
    ///
    /// # Safety
    /// As for [`release`](Self::release).
    unsafe fn take_back(&self, object: usize, origin: Origin) -> bool {
        let slot = object - self.guards.obj_offset;
        // SAFETY: the caller's promise. After the check, the object is known to have been live.
        unsafe {
            if self.has(hook::ANY_SPECIAL) {
                self.uncharge(slot);
            }
            if self.has(hook::DEBUG) && !self.check_free(object, origin) {
                return false;
            }
            if self.has(hook::INIT_ON_FREE) {
                at::<u8>(object).write_bytes(0, self.usable(object));
            }
            let freed = B::free_with_care(self, slot);
            freed.inspect_err(|&kind| self.heap.report(&self.bug(kind, object, origin))).is_ok()
        }
    }
}

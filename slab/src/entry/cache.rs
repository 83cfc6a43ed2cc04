//! A cache, and the way of an allocation and of a free through it.

use core::hint::cold_path;
use core::panic::Location;
use core::ptr::NonNull;

use scopeguard::ScopeGuard;

use super::backend::Backend;
use crate::api::error::{AllocError, Error};
use crate::api::flags::{AllocFlags, CacheFlags, Extras};
use crate::api::platform::{Platform, keeps};
use crate::api::policy::Policy;
use crate::api::site::{Caller, Origin};
use crate::api::spec::{Name, WORD};
use crate::backend::context::Context;
use crate::backend::contract::{Allocate, Attempt, BackendCache, FindSlots, Need};
use crate::backend::hooks::Hooks;
use crate::heap::request::{Allocated, Request};
use crate::heap::state::AnyCache;
use crate::raw::cell::PlainAccess;
use crate::raw::memory::{align_up, at, cells_at, pointer, zero};
use crate::raw::pages::Source;
use crate::raw::slot::{Slot, Slots};

/// A cache of equal objects. [`Cache`](crate::Cache) and [`CacheRef`](crate::CacheRef) lead to it.
#[doc(alias = "kmem_cache")]
#[repr(C)]
pub struct KmemCache<P: Platform, B: Backend> {
    pub(crate) any: AnyCache<P>,
    pub(crate) part: B::Part<P>,
}

/// An allocation.
impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// False in a heap that is built without debugging. There a call that the CPU's stock cannot serve goes
    /// straight to the watched path, which saves a copy of the ladder.
    const HAS_QUIET_LADDER: bool = keeps::<P>(Extras::DEBUGGING);

    /// Allocates an object. It is of the calling CPU's node if that has memory, unless SLUB or its
    /// sheaves use up another node's slabs first.
    #[doc(alias = "kmem_cache_alloc")]
    #[inline(always)]
    #[track_caller]
    pub fn alloc(&self, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        let object = if let Some(cx) = self.quiet_for(flags)
            && let Some(slot) = self.backend().try_alloc(cx, self.any.need)
        {
            self.hand_out(cx, slot, flags)
        } else {
            cold_path();
            self.alloc_slowly(self.any.need, flags, Some(Location::caller()))?
        };
        Ok(object)
    }

    /// The CPU's stock is empty, or else a hook is set. With only [cheap](Hooks::CHEAP) hooks, such as
    /// hardening, the stock is tried before the watched path, since that is much the quicker.
    #[inline(never)]
    pub(super) fn alloc_slowly(&self, need: Need, flags: AllocFlags, caller: Caller) -> Allocated {
        let Some(cx) = self.if_cheap(self.any.owner.hooks.on_alloc()).filter(|_| self.stock_will_do(flags)) else {
            return self.alloc_by_ladder(need, flags, caller);
        };
        // SAFETY: the context is ours, and has the hook.
        if cx.has(Hooks::SAMPLED) && !unsafe { self.any.passes_sampler(cx, need.size) } {
            return self.serve(need, flags, caller);
        }
        let Some(slot) = self.backend().try_alloc(cx, need) else {
            return self.serve(need, flags | AllocFlags::COUNTED, caller);
        };
        cx.counters().inspect(|counters| counters.allocated());
        let wants_zeros = flags.contains(AllocFlags::ZERO) || cx.has(Hooks::INIT_ON_ALLOC);
        if wants_zeros { self.zeroed(cx, slot) } else { Ok(pointer(slot.into_address())) }
    }

    #[inline(never)]
    fn zeroed(&self, cx: Context<P>, slot: Slot) -> Allocated {
        Ok(self.hand_out(cx, slot, AllocFlags::ZERO))
    }

    /// The rest of the quiet path: the back end's whole ladder, for memory of the CPU's own node. If a hook
    /// is set, a flag needs attention or that finds nothing, the request goes on to the watched path.
    #[inline(never)]
    fn alloc_by_ladder(&self, need: Need, flags: AllocFlags, caller: Caller) -> Allocated {
        if Self::HAS_QUIET_LADDER && self.any.hooks().is_empty() && flags.are_plain() {
            // SAFETY: the cache has no hook set.
            let cx = unsafe { Context::new(&self.any.owner, Hooks::empty()) };
            let attempt = Attempt { flags, source: Source::on(cx.local_node()), names_node: false };
            if let Some(slot) = self.backend().alloc(cx, need, attempt) {
                return Ok(pointer(slot.into_address()));
            }
        }
        self.serve(need, flags, caller)
    }

    /// The watched path.
    #[inline(never)]
    fn serve(&self, need: Need, flags: AllocFlags, caller: Caller) -> Allocated {
        self.any.serve(&Request::new(need, flags, caller))
    }

    /// Allocates an object filled with zeros.
    #[doc(alias = "kmem_cache_zalloc")]
    #[inline]
    #[track_caller]
    pub fn zalloc(&self, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        self.alloc(flags | AllocFlags::ZERO)
    }

    /// Allocates an object from `node` or, without [`THISNODE`](AllocFlags::THISNODE), from
    /// another if that has no memory.
    #[doc(alias = "kmem_cache_alloc_node")]
    #[track_caller]
    pub fn alloc_node(&self, flags: AllocFlags, node: usize) -> Result<NonNull<u8>, AllocError> {
        self.any.serve(&Request {
            need: self.any.need,
            flags,
            node: Some(node),
            origin: Origin::Source(Location::caller()),
        })
    }

    /// Overwrites all of `objects` with new objects. If that fails, none has been allocated.
    #[doc(alias = "kmem_cache_alloc_bulk")]
    #[inline]
    #[track_caller]
    pub fn alloc_bulk(&self, flags: AllocFlags, objects: &mut [NonNull<u8>]) -> Result<(), AllocError> {
        // The way out of a failure, or of a constructor or shrinker that panics.
        // SAFETY: they have just been allocated, and the caller will not get them.
        let mut so_far = scopeguard::guard((objects, 0), |(objects, done)| unsafe { self.free_bulk(&objects[..done]) });
        loop {
            let (objects, done) = &mut *so_far;
            if let Some(cx) = self.quiet_for(flags).filter(|_| flags.are_plain()) {
                *done += self.backend().try_alloc_bulk(cx, &mut objects[*done..]);
            }
            let Some(next) = objects.get_mut(*done) else { break };
            *next = self.alloc(flags)?;
            *done += 1;
        }
        ScopeGuard::into_inner(so_far);
        Ok(())
    }

    /// The context for taking from the CPU's stock, if no hook is set and any object there will do.
    #[inline(always)]
    pub(super) fn quiet_for(&self, flags: AllocFlags) -> Option<Context<'_, P>> {
        let is_quiet = self.any.owner.hooks.on_alloc().is_empty() && self.stock_will_do(flags);
        // SAFETY: the owner is ours, and has no hook that concerns its stock.
        is_quiet.then(|| unsafe { Context::new(&self.any.owner, Hooks::empty()) })
    }

    /// Whether any object from the CPU's stock will do, zeroed if need be.
    #[inline(always)]
    fn stock_will_do(&self, flags: AllocFlags) -> bool {
        flags.are_plain() || (flags - AllocFlags::ZERO).are_plain() && self.any.owner.ctor.is_none()
    }

    /// Makes a slot the caller's object. Flags are mostly constants, so only those who ask for zeros pay.
    #[inline(always)]
    pub(super) fn hand_out(&self, cx: Context<P>, slot: Slot, flags: AllocFlags) -> NonNull<u8> {
        if flags.contains(AllocFlags::ZERO) {
            self.zero(cx, &slot);
        }
        pointer(slot.into_address())
    }
}

/// A free.
impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Frees an object, on any CPU.
    ///
    /// # Safety
    /// The object is a live one of this cache, and is not used again. If the cache has a
    /// constructor, the object is as a constructed one should be.
    #[doc(alias = "kmem_cache_free")]
    #[inline(always)]
    #[track_caller]
    pub unsafe fn free(&self, object: NonNull<u8>) {
        let object = object.addr().get();
        // SAFETY: the object is live and given up.
        unsafe {
            if self.any.owner.hooks.on_free().is_empty() && self.try_free_quietly(object) {
                return;
            }
            cold_path();
            self.free_slowly(object, Some(Location::caller()));
        }
    }

    /// Returns whether the CPU's stock has taken the object.
    ///
    /// # Safety
    /// As for [`free`](Self::free), and a free has just seen no hook.
    #[inline(always)]
    pub(super) unsafe fn try_free_quietly(&self, object: usize) -> bool {
        // SAFETY: without hooks there are no red zones, so the object is its slot.
        unsafe { self.backend().try_free(Context::new(&self.any.owner, Hooks::empty()), Slot::new(object)).is_ok() }
    }

    /// The CPU's stock has refused the object, or else a hook is set.
    ///
    /// # Safety
    /// As for [`free`](Self::free).
    #[inline(never)]
    pub(super) unsafe fn free_slowly(&self, object: usize, caller: Caller) {
        let hooks = self.any.owner.hooks.on_free();
        // SAFETY: the object is given up. It is its slot unless the cache is checked, which is no cheap hook.
        unsafe {
            match self.if_cheap(hooks) {
                Some(cx) if self.any.may_be_sampled(cx, object) => self.any.take_back(object, caller),
                Some(cx) if cx.has(Hooks::INIT_ON_FREE) => self.zero_and_free(Slot::new(object), caller, cx),
                Some(cx) => self.free_cheaply(Slot::new(object), caller, cx),
                None if Self::HAS_QUIET_LADDER && hooks.is_empty() => self.free_by_ladder(Slot::new(object)),
                None => self.any.take_back(object, caller),
            }
        }
    }

    /// The rest of the quiet path: the back end's whole ladder. Where the stock is an array that is a
    /// flush, and in SLUB it is a free to the object's own slab.
    #[inline(never)]
    fn free_by_ladder(&self, slot: Slot) {
        // SAFETY: the cache has no hook that concerns a free.
        let cx = unsafe { Context::new(&self.any.owner, Hooks::empty()) };
        // Only a hardened cache can refuse a slot.
        _ = self.backend().free(cx, slot);
    }

    /// Tries the CPU's stock before the watched path.
    #[inline(always)]
    fn free_cheaply(&self, slot: Slot, caller: Caller, cx: Context<P>) {
        match self.backend().try_free(cx, slot) {
            Ok(()) => _ = cx.counters().inspect(|counters| counters.freed()),
            // SAFETY: the slot is ours, and has no red zones.
            Err(slot) => unsafe { self.any.take_back(slot.into_address().get(), caller) },
        }
    }

    #[inline(never)]
    fn zero_and_free(&self, slot: Slot, caller: Caller, cx: Context<P>) {
        self.zero(cx, &slot);
        self.free_cheaply(slot, caller, cx);
    }

    /// Frees several objects.
    ///
    /// # Safety
    /// As for [`free`](Self::free), for each.
    #[doc(alias = "kmem_cache_free_bulk")]
    #[inline]
    #[track_caller]
    pub unsafe fn free_bulk(&self, mut objects: &[NonNull<u8>]) {
        // SAFETY: each object is live and given up, and without hooks an object is its slot.
        unsafe {
            loop {
                if self.any.owner.hooks.on_free().is_empty() {
                    let mut slots = Slots::new(objects);
                    self.backend().try_free_bulk(Context::new(&self.any.owner, Hooks::empty()), &mut slots);
                    objects = &objects[objects.len() - slots.len()..];
                }
                let Some(&object) = objects.split_off_first() else { return };
                self.free(object);
            }
        }
    }
}

/// The cache itself.
impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// The cache's name. Merged caches go by the oldest of their names.
    pub fn name(&self) -> Name {
        self.any.name()
    }

    /// How many bytes an object has.
    #[inline]
    pub fn object_size(&self) -> usize {
        self.any.owner.object_size.get()
    }

    /// The cache's options, with the checks that [`Config::debug`](crate::Config::debug) added.
    #[inline]
    pub fn flags(&self) -> CacheFlags {
        self.any.flags()
    }

    /// Empties every CPU's stock of free objects, and releases every empty slab.
    #[doc(alias = "kmem_cache_shrink")]
    pub fn shrink(&self) -> Result<(), Error> {
        self.any.heap.machine.all_cpus().map(|all| self.any.shrink("shrink", all))
    }

    /// Changes how much the cache keeps at hand, while other CPUs go on allocating. If the allocator
    /// lacks one of the settings or refuses its value, none changes.
    pub fn set_policy(&self, policy: Policy) -> Result<(), Error> {
        self.any.set_policy(policy, B::tend(&self.any))
    }

    /// # Safety
    /// The cache's heap has the back end `B`, or has been used as one of it.
    #[inline(always)]
    pub(super) unsafe fn of(cache: &AnyCache<P>) -> &Self {
        // SAFETY: the back end's part follows the descriptor, as it does in this struct.
        unsafe { &*at(cache.address()) }
    }

    /// The allocator's own part, such as a `SlabCache`, whose `ladder.rs` has what is called on it.
    #[inline(always)]
    pub(crate) fn backend(&self) -> &(impl BackendCache<P> + ?Sized) {
        B::callee(&self.any, &self.part)
    }

    /// The context for a call that has seen these hooks, if there are some and all are [cheap](Hooks::CHEAP).
    #[inline(always)]
    fn if_cheap(&self, hooks: Hooks) -> Option<Context<'_, P>> {
        let cheap = Hooks::CHEAP.on::<P>();
        // SAFETY: the owner is ours, and so are the hooks.
        (!hooks.is_empty() && cheap.contains(hooks)).then(|| unsafe { Context::new(&self.any.owner, hooks & cheap) })
    }

    /// Fills the object of a slot that has no red zones with zeros. The watched path has its own, for any slot.
    #[inline(always)]
    fn zero(&self, cx: Context<P>, slot: &Slot) {
        let bytes = align_up(self.backend().extent(cx, slot.borrow()).room, WORD);
        // SAFETY: the slot is ours, and an object's room is padded to a whole word.
        zero(unsafe { cells_at(slot.address(), bytes / WORD) });
    }
}

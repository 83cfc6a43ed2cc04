//! Objects that lie between guard pages: what the front end does round the [pool](crate::debug::pool).

use core::num::NonZeroUsize;
use core::slice;

use super::reports::{Audience, NO_OBJECT};
use super::request::Request;
use super::state::{AnyCache, AnyHeap};
use crate::api::flags::{AllocFlags, Extras};
use crate::api::guard::Access;
use crate::api::info::{Place, Whatis};
use crate::api::platform::{Platform, keeps};
use crate::api::report::{Asked, BugKind, Detail, Report};
use crate::api::site::Origin;
use crate::api::spec::Name;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::backend::hooks::Hooks;
use crate::backend::setup::Role;
use crate::debug::finding::Finding;
use crate::debug::header::{Call, Header};
use crate::debug::pool::{Faulted, Occupant, Pool};
use crate::raw::cell::PlainAccess;
use crate::raw::memory::at;

/// An allocation and a free.
impl<P: Platform> AnyCache<P> {
    /// Serves a request from the pool, unless that is full or cannot keep what the request is promised.
    #[inline(never)]
    pub(super) fn alloc_guarded(&self, cx: Context<P>, request: &Request) -> Option<NonZeroUsize> {
        let Request { need, flags, node, origin } = *request;
        let heap = self.heap;
        let is_named = self.role == Role::Named;
        let natural = if need.size.is_power_of_two() && !is_named { need.size } else { 1 };
        let align = need.align.max(if is_named { self.alignment } else { natural });
        let is_special = node.is_some() || flags.intersects(AllocFlags::THISNODE | AllocFlags::ACCOUNT);
        let fits = need.size.max(align) <= P::PAGE_SIZE && !is_special;
        let sampling = heap.sampling.get()?;
        let pool = sampling.pool.as_ref().filter(|pool| fits && pool.has_room(&heap.machine))?;

        let header =
            Header::of_live(request.asked(), heap.mark.get() as u16, Call::now(origin, heap.config().observer));
        let occupant = Occupant { object: 0, cache: self.address(), name: self.name(), header };
        let object = pool.admit(&heap.machine, occupant, align, sampling.sampler.random.below(2) == 1)?;
        cx.note(Event::Phrase("sampled, and put between guard pages"));
        if let Some(ctor) = self.owner.ctor {
            let if_it_panics = scopeguard::guard((), |()| _ = self.evict(pool, object.get(), origin, |_| ()));
            // SAFETY: the object is ours alone, and has so many bytes.
            ctor(unsafe { slice::from_raw_parts_mut(at(object.get()), need.size) });
            scopeguard::ScopeGuard::into_inner(if_it_panics);
        }
        if flags.contains(AllocFlags::ZERO) || cx.has(Hooks::INIT_ON_ALLOC) {
            // SAFETY: the object is ours alone, and has so many bytes.
            unsafe { at::<u8>(object.get()).write_bytes(0, need.size) };
        }
        Some(object)
    }

    /// Frees to the pool, and returns whether that was done, rather than reported.
    ///
    /// # Safety
    /// If one of this cache's objects is live at the address, it is given up.
    #[inline(never)]
    pub(super) unsafe fn free_guarded(&self, cx: Context<P>, pool: &Pool, object: usize, origin: Origin) -> bool {
        // SAFETY: the object is ours by then. The cache has constructed it, if it has a destructor.
        let finish = |size| unsafe {
            self.owner.dtor.inspect(|dtor| dtor(at(object)));
            if cx.has(Hooks::INIT_ON_FREE) {
                at::<u8>(object).write_bytes(0, size);
            }
        };
        let is_freed = self.evict(pool, object, origin, finish);
        if is_freed {
            cx.note(Event::Phrase("unmapped its page of the guard pool"));
        } else {
            self.heap.report(self.heap.bad_pointer_in(pool, object, Some(self), origin), Audience::Observer);
        }
        is_freed
    }

    /// Takes a live object out of the pool, if there is one. `finish` is told its size, with no lock held.
    fn evict(&self, pool: &Pool, object: usize, origin: Origin, finish: impl FnOnce(usize)) -> bool {
        let heap = self.heap;
        let freed = Call::now(origin, heap.config().observer);
        let Some((occupant, damage)) = pool.give_up(&heap.machine, (object, self.address()), freed) else {
            return false;
        };
        // SAFETY: the occupant is from `give_up`, and this comes last, even if a destructor or observer panics.
        let _vacate = scopeguard::guard((), |()| unsafe { pool.vacate(&heap.machine, &occupant) });
        finish(occupant.size());
        heap.report_damage_to(&occupant, damage, origin, Audience::Observer);
        true
    }

    /// Its live objects in the pool, of which its back end knows nothing.
    pub(crate) fn guarded_objects(&self) -> impl Iterator<Item = Occupant> {
        let pool = self.heap.pool().filter(|_| self.hooks().contains(Hooks::GUARD));
        pool.into_iter().flat_map(|pool| pool.live(&self.heap.machine)).filter(|it| it.cache == self.address())
    }
}

/// Finding the pool, and its objects.
impl<P: Platform> AnyHeap<P> {
    #[inline(always)]
    pub(crate) fn pool(&self) -> Option<&Pool> {
        self.sampling.get().filter(|_| keeps::<P>(Extras::DEBUGGING))?.pool.as_ref()
    }

    /// The pool, if an address is in it.
    #[inline(always)]
    pub(crate) fn pool_around(&self, address: usize) -> Option<&Pool> {
        self.pool().filter(|pool| pool.contains(address))
    }

    /// The live guarded object that starts at any address.
    pub(super) fn guarded_at(&self, address: usize) -> Option<Occupant> {
        let occupant = self.pool_around(address)?.nearest(&self.machine, address);
        occupant.filter(|occupant| occupant.is_live() && occupant.object == address)
    }

    /// Makes a guarded object fit a request where it is, if that is for no more than it has. Returns how much that was.
    pub(super) fn shrink_guarded(&self, object: usize, to: Option<Asked>, origin: Origin) -> (usize, bool) {
        let Some((pool, occupant)) = self.pool().zip(self.guarded_at(object)) else { return (0, false) };
        let Some(to) = to.filter(|to| to.size <= occupant.size()) else { return (occupant.size(), false) };
        self.report_damage_to(&occupant, pool.shrink(&self.machine, &occupant, to), origin, Audience::Observer);
        (occupant.size(), true)
    }

    pub(super) fn whatis_guarded(&self, pool: &Pool, address: usize) -> Whatis {
        let observer = self.config().observer;
        let mut found = Whatis::in_slab(address, pool.page_around(address), pool.node.number());
        found.is_guarded = true;
        if let Some(occupant) = pool.nearest(&self.machine, address) {
            found.cache = Some(occupant.name);
            found.object = Some(occupant.object);
            found.size = Some(occupant.size());
            found.place = Some(if occupant.is_live() { Place::Live } else { Place::Slab });
            found.allocated = occupant.header.allocated.track(observer);
            found.freed = occupant.header.freed.track(observer);
            (found.red_zone, found.red_zone_after) = (P::PAGE_SIZE, P::PAGE_SIZE);
        }
        found
    }
}

/// Reports.
impl<P: Platform> AnyHeap<P> {
    pub(super) fn bug_of(&self, occupant: &Occupant, kind: BugKind, origin: Origin) -> Report {
        Finding::bare(kind, occupant.object, occupant.header).into_report(occupant.name, origin, self.config().observer)
    }

    fn report_damage_to(
        &self,
        occupant: &Occupant,
        damage: Option<Finding>,
        origin: Origin,
        audience: Audience,
    ) -> bool {
        let report = damage.map(|finding| finding.into_report(occupant.name, origin, self.config().observer));
        report.map(|report| self.report(report, audience)).is_some()
    }

    /// Why an address of the pool's cannot be freed to the `expected` cache or, without one, by `kfree`.
    pub(super) fn bad_pointer_in(
        &self,
        pool: &Pool,
        address: usize,
        expected: Option<&AnyCache<P>>,
        origin: Origin,
    ) -> Report {
        let freed_to = expected.map_or_else(Name::kmalloc, AnyCache::name);
        let Some(occupant) = pool.nearest(&self.machine, address) else {
            return self.bug_in(freed_to, BugKind::InvalidFree, address, origin).saying(NO_OBJECT);
        };
        let (kind, detail) = if occupant.object != address {
            (BugKind::InvalidFree, Detail::Text("the pointer is not the start of the object"))
        } else if occupant.is_live() && expected.is_some_and(|cache| cache.address() != occupant.cache) {
            (BugKind::WrongCache, Detail::FreedTo(freed_to))
        } else {
            (BugKind::DoubleFree, Detail::None)
        };
        self.bug_of(&occupant, kind, origin).at(address).saying(detail)
    }

    /// Reports each guarded object whose red zones are damaged, and returns how many there were.
    pub(crate) fn validate_guarded(&self) -> usize {
        let Some(pool) = self.pool() else { return 0 };
        let is_damaged = |occupant: &Occupant| {
            self.report_damage_to(occupant, pool.examine(&self.machine, occupant), Origin::Heap, Audience::CallerToo)
        };
        pool.live(&self.machine).filter(is_damaged).count()
    }

    /// This is [`Heap::guard_fault`](crate::Heap::guard_fault).
    pub(crate) fn guard_fault(
        &self,
        address: usize,
        access: Access,
        backtrace: &mut dyn Iterator<Item = usize>,
    ) -> bool {
        let Some(pool) = self.pool_around(address) else { return false };
        let Faulted::Bug { nearest, is_mapped_now } = pool.fault(&self.machine, address) else { return true };
        let kind = match (nearest.is_some_and(|occupant| !occupant.is_live()), access) {
            (false, Access::Read) => BugKind::OutOfBoundsRead,
            (false, Access::Write) => BugKind::OutOfBoundsWrite,
            (true, Access::Read) => BugKind::UseAfterFreeRead,
            (true, Access::Write) => BugKind::UseAfterFreeWrite,
        };
        let origin = backtrace.next().map_or(Origin::Heap, Origin::Code);
        let mut report = match &nearest {
            Some(occupant) => self.bug_of(occupant, kind, origin).at(address),
            None => self.bug_in(Name::kmalloc(), kind, 0, origin),
        };
        report.callers.extend(backtrace.take(report.callers.capacity()));
        let size = nearest.as_ref().map(Occupant::size);
        self.report(report.saying(Detail::Access { access, address, size }), Audience::Observer);
        is_mapped_now
    }
}

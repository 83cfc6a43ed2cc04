//! Putting a cache's objects through their checks, and reporting what those find.

use core::ops::ControlFlow;
use core::sync::atomic::Ordering::Relaxed;

use super::Heap;
use super::alloc::Request;
use super::cache::KmemCache;
use crate::api::error::{AllocError, Error};
use crate::api::flags::{CacheFlags, Extras};
use crate::api::info::{Leak, Mark};
use crate::api::platform::{Platform, keeps};
use crate::api::report::{BugKind, Detail, Neighbour, Report};
use crate::api::site::Origin;
use crate::api::spec::Name;
use crate::backend::contract::{Backend, Fault, FindSlots, Inspect, Located};
use crate::debug::checker::{Guarded, Objection, header_left_at};
use crate::debug::finding::Finding;
use crate::debug::header::{Call, Life};
use crate::debug::leaks::Tally;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::slot::{Slot, SlotRef};

/// What a report says of a pointer that leads to no object.
pub(super) const NO_OBJECT: Detail = Detail::Text("no object of this heap is there");

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Whether an allocation or a free can come upon a bug, and so needs the code that reports one.
    pub(super) const FINDS_BUGS: bool = keeps::<P>(Extras::DEBUGGING) || keeps::<P>(Extras::HARDENING);

    /// Checks every cache's lists and counts, and every debugged object. Each bug is reported;
    /// the result is how many there were.
    pub fn validate(&self) -> Result<usize, Error> {
        let all = self.machine.all_cpus()?;
        let check = |cache: &KmemCache<P, B>| {
            let fault = cache.backend.validate(cache.watched(), all).err();
            fault.into_iter().map(|fault| cache.report_fault(fault)).count() + cache.validate_objects()
        };
        Ok(self.caches().map(|cache| check(&cache)).sum())
    }

    /// Marks this moment for [`leaks`](Self::leaks). From the 65,535th on, marks are all the same.
    pub fn mark(&self) -> Mark {
        let next = |mark: u32| u16::try_from(mark + 1).ok().map(u32::from);
        Mark(self.mark.fetch_update(Relaxed, Relaxed, next).map_or(u16::MAX, |before| before as u16 + 1))
    }

    /// Tells `f` of the objects that were allocated after `since` and are still live, in the
    /// caches that [store users](CacheFlags::STORE_USER). The heap's own are left out.
    pub fn leaks(&self, since: Mark, mut f: impl FnMut(Leak)) -> Result<(), Error> {
        self.machine.all_cpus()?;
        let observer = self.config().observer;
        for cache in self.caches().filter(|cache| cache.flags().contains(CacheFlags::STORE_USER)) {
            let walk = |tally: &mut Tally| {
                cache.find_object::<()>(None, |object| {
                    let header = object.header();
                    if header.state.life == Life::Live && header.state.mark >= since.0 {
                        tally.add(header.allocated.origin, header.state.size);
                    }
                    None
                });
            };
            Tally::run(cache.name(), observer, &walk, &mut f);
        }
        let walk = |tally: &mut Tally| {
            self.large.each_site(&self.machine, None, |block, origin, mark| {
                if mark >= since.0 {
                    tally.add(origin, block.size::<P>());
                }
            });
        };
        Tally::run(Name::kmalloc(), observer, &walk, &mut f);
        Ok(())
    }

    pub(super) fn bug(&self, kind: BugKind, cache: Name, object: usize, origin: Origin) -> Report {
        Report::new(kind, cache, object, origin, self.config().observer)
    }

    pub(super) fn report(&self, report: &Report) {
        self.config().observer.report(report);
    }
}

/// The checks.
impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Shows `f` the object in a slot of a checked cache, under the checker's lock.
    #[inline(always)]
    pub(super) fn with_object<T>(&self, slot: SlotRef, f: impl FnOnce(Guarded, usize) -> T) -> T {
        self.heap.machine.masked(|cpu| f(self.guarded(cpu, slot), cpu.id()))
    }

    #[inline(always)]
    fn guarded<'a>(&'a self, cpu: Cpu<'a, P>, slot: SlotRef<'a>) -> Guarded<'a> {
        let room = self.backend.extent(self.watched(), slot).room;
        // SAFETY: a `SlotRef` is of this cache and stays, and the back end knows its room.
        unsafe { self.checker.object(Some(cpu), slot.address(), room) }
    }

    /// The first thing that `f` finds among a checked cache's objects. With `from`, only the slab
    /// around that address is looked at, and those after it on its list.
    pub(super) fn find_object<T>(&self, from: Option<usize>, mut f: impl FnMut(Guarded) -> Option<T>) -> Option<T> {
        let mut found = None;
        if self.is_checked() {
            self.backend.visit_slots(self.watched(), from, &mut |cpu, slot| {
                // SAFETY: `FindSlots` shows only this cache's slots, under the lock that keeps them.
                found = f(self.guarded(cpu, unsafe { SlotRef::new(slot) }));
                if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
        }
        found
    }

    #[inline(always)]
    fn call_from(&self, origin: Origin) -> Call {
        if self.flags().contains(CacheFlags::STORE_USER) {
            Call::now(origin, self.heap.config().observer)
        } else {
            Call::default()
        }
    }

    /// Makes a slot's object live. If it is damaged, it is set aside and nobody gets the slot.
    #[inline(always)]
    pub(super) fn check_alloc(&self, slot: Slot, request: &Request) -> Option<Slot> {
        if !self.is_checked() {
            return Some(slot);
        }
        let mut call = self.call_from(request.origin);
        let allocate = |object: Guarded, cpu| {
            call.cpu = cpu;
            object.try_allocate(request.need.size, self.heap.mark.get() as u16, call)
        };
        if self.with_object(slot.borrow(), allocate) {
            return Some(slot);
        }
        self.refuse(slot.borrow(), |object| object.refuse_allocation(), request.origin);
        None
    }

    /// Makes a slot's object free. If this is false, the slot must not go to the back end.
    #[inline(always)]
    pub(super) fn check_free(&self, slot: SlotRef, origin: Origin) -> bool {
        if !self.is_checked() {
            return true;
        }
        let mut call = self.call_from(origin);
        let free = |object: Guarded, cpu| {
            call.cpu = cpu;
            object.try_free(call)
        };
        let is_freed = self.with_object(slot, free);
        if !is_freed {
            self.refuse(slot, |object| object.refuse_free(), origin);
        }
        is_freed
    }

    /// Looks again at an object that has failed a check, and reports what is wrong with it.
    #[cold]
    #[inline(never)]
    fn refuse(&self, slot: SlotRef, objection: fn(Guarded) -> Objection, origin: Origin) {
        self.object_to(self.with_object(slot, |object, _| objection(object)), origin);
    }

    /// How many bytes of a slot's object its holder may use.
    pub(super) fn usable(&self, slot: SlotRef) -> usize {
        match self.is_checked() {
            true => self.with_object(slot, |object, _| object.header().state.size),
            false => self.backend.extent(self.watched(), slot).room,
        }
    }

    /// Returns the size that a slot's object had, and whether it now holds `size` bytes.
    #[allow(clippy::result_large_err, reason = "a finding cannot be boxed by the heap that it is about")]
    pub(super) fn resize_in_place(
        &self,
        slot: SlotRef,
        size: Option<usize>,
        origin: Origin,
    ) -> Result<(usize, bool), AllocError> {
        if !self.is_checked() {
            let usable = self.usable(slot);
            return Ok((usable, size.is_some_and(|size| size <= usable)));
        }
        let outcome = self.with_object(slot, |object, _| object.resize(size));
        outcome.map_err(|objection| self.object_to(objection, origin)).or(Err(AllocError::BadPointer))
    }

    /// Reports and condemns each damaged object, and returns how many there were. A report is made
    /// with no lock held, so the walk breaks off for each, and is taken up again at that slab.
    fn validate_objects(&self) -> usize {
        let mut reported = 0;
        let mut from = None;
        loop {
            match self.find_object(from, |object| object.validate()) {
                Some(finding) => {
                    from = Some(finding.object());
                    self.report(finding, Origin::Heap);
                    reported += 1;
                }
                None if from.take().is_some() => {}
                None => return reported,
            }
        }
    }
}

/// The reports.
impl<P: Platform, B: Backend> KmemCache<P, B> {
    pub(super) fn bug(&self, kind: BugKind, object: usize, origin: Origin) -> Report {
        self.heap.bug(kind, self.name(), object, origin)
    }

    #[cold]
    fn object_to(&self, objection: Objection, origin: Origin) {
        match objection {
            Objection::Found(finding) => self.report(finding, origin),
            Objection::Condemned => {}
            Objection::ListedInError => {
                self.report_fault(Fault { address: 0, what: "a free list led to an object in use" })
            }
        }
    }

    #[cold]
    pub(super) fn report(&self, finding: Finding, origin: Origin) {
        self.heap.report(&self.write_up(finding, origin));
    }

    pub(super) fn write_up(&self, finding: Finding, origin: Origin) -> Report {
        if finding.is_stray_pointer() {
            return self.heap.bug(BugKind::InvalidFree, Name::kmalloc(), finding.object(), origin).saying(NO_OBJECT);
        }
        let neighbour = finding.is_in_front().then(|| self.neighbour_before(finding.object())).flatten();
        Report { neighbour, ..finding.into_report(self.name(), origin, self.heap.config().observer) }
    }

    /// The object that ends where this one's slot begins, if that has ever been allocated.
    fn neighbour_before(&self, object: usize) -> Option<Neighbour> {
        // SAFETY: no back end reads other objects to find those of a checked cache.
        let Located::Slot(slot) = (unsafe { self.backend.locate(self.watched(), object - self.owner.obj_offset - 1) })
        else {
            return None;
        };
        let object = slot + self.owner.obj_offset;
        let header = header_left_at(&self.heap.machine, object);
        let allocated = header.and_then(|header| header.allocated.track(self.heap.config().observer));
        header.is_none_or(|header| header.state.life != Life::Fresh).then_some(Neighbour { object, allocated })
    }

    /// Reports that a cache to be destroyed has live objects, with one of them if it is checked.
    pub(super) fn report_remaining(&self, live: usize) {
        let kind = BugKind::ObjectsRemaining;
        let example = self.find_object(None, |object| {
            let header = object.header();
            (header.state.life == Life::Live).then(|| Finding::bare(kind, object.address(), header))
        });
        let report =
            example.map_or_else(|| self.bug(kind, 0, Origin::Heap), |finding| self.write_up(finding, Origin::Heap));
        self.heap.report(&report.saying(Detail::Remaining(live)));
    }

    #[cold]
    fn report_fault(&self, Fault { address, what }: Fault) {
        self.heap.report(&self.bug(BugKind::FreelistCorrupt, address, Origin::Heap).saying(Detail::Text(what)));
    }

    /// Reports the damaged free list that the back end has come upon, if it has.
    #[inline(always)]
    pub(super) fn report_damaged_list(&self) {
        if Heap::<P, B>::FINDS_BUGS
            && self.damaged_list.get() != 0
            && let address @ 1.. = self.damaged_list.swap(0, Relaxed)
        {
            self.report_fault(Fault { address, what: "the free list is damaged here, and the rest of it is lost" });
        }
    }
}

//! The checks made when a debugged object is allocated, freed, resized or validated.

use core::sync::atomic::Ordering::Relaxed;

use super::guarded::{Guarded, Header, RawTrack};
use super::report::{Detail, Finding};
use super::{BugKind, Life, Origin};
use crate::alloc::Request;
use crate::backend::Fault;
use crate::cache::hook;
use crate::heap::Reach;
use crate::sync::{Cpu, Relaxed as _};
use crate::{AllocError, Backend, CacheFlags, KmemCache, Platform};

#[allow(clippy::result_large_err, reason = "a finding cannot be boxed by the heap that it is about")]
impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// # Safety
    /// `object` is an object of this cache, which is debugged.
    pub(super) unsafe fn with_guarded<T>(&self, object: usize, f: impl FnOnce(Guarded<P, B>, Cpu<P>) -> T) -> T {
        self.heap.masked(|cpu| {
            let _lock = self.debug_lock.lock(cpu);
            // SAFETY: the caller's promise, and the lock is held.
            f(unsafe { self.guarded(object) }, cpu)
        })
    }

    /// Shows `f` each object of this cache, if it is debugged, with its header if that is intact.
    pub(crate) fn visit_guarded(&self, reach: Reach, mut f: impl FnMut(usize, Option<Header>) + Send) {
        if self.has(hook::DEBUG) {
            B::visit_slots(self, reach, &mut |cpu, slot| {
                let (_lock, object) = (self.debug_lock.lock(cpu), slot + self.guards.obj_offset);
                // SAFETY: the back end's lock keeps the slot this cache's, and ours is held.
                f(object, unsafe { self.guarded(object) }.header());
            });
        }
    }

    /// The header of an object that should be in the state `expected`, or else what is wrong
    /// with it: nothing new, if it has been condemned already.
    ///
    /// # Safety
    /// The invariant of [`Guarded`] holds.
    unsafe fn examine(&self, object: usize, expected: Option<Life>) -> Result<Header, Option<Finding>> {
        // SAFETY: the caller's promise.
        let (guarded, finding) = unsafe {
            (self.guarded(object), |kind, header, damage| Err(Some(Finding::new::<P>(kind, object, header, damage))))
        };
        let Some(header) = guarded.header() else { return finding(BugKind::RedzoneOverwritten, None, None) };
        match (header.life(), expected) {
            (Life::Condemned, _) | (Life::SetAside, None) => Err(None),
            (Life::Free | Life::SetAside, Some(Life::Live)) => finding(BugKind::DoubleFree, Some(header), None),
            (Life::Live | Life::SetAside, Some(Life::Free)) => finding(BugKind::FreelistCorrupt, Some(header), None),
            _ => guarded.damage(&header).map_or(Ok(header), |damage| finding(damage.kind, Some(header), Some(damage))),
        }
    }

    /// Takes an object from the state `from` to the one that `change` gives it, and returns true.
    /// If it is damaged it is set aside instead, and if it is in another state it is left alone.
    ///
    /// # Safety
    /// `object` is an object of this cache, which is debugged.
    unsafe fn advance(
        &self,
        object: usize,
        from: Life,
        origin: Origin,
        change: impl FnOnce(Header, RawTrack) -> Header,
    ) -> bool {
        let observer = self.heap.config().observer;
        let caller = self.flags.contains(CacheFlags::STORE_USER).then(|| (origin.resolve(observer), observer.now()));
        // SAFETY: the caller's promise, and `with_guarded` holds the lock.
        let outcome = unsafe {
            self.with_guarded(object, |guarded, cpu| {
                let header = self.examine(object, Some(from)).inspect_err(|_| {
                    let header = guarded.header().unwrap_or_else(|| guarded.stand_in().with(from));
                    if header.life() == from || header.life() == Life::Condemned {
                        guarded.store(header.with(Life::SetAside));
                        self.set_aside.fetch_add(1, Relaxed);
                    }
                })?;
                let track = caller.map(|(origin, now)| RawTrack::new(origin, cpu.id(), now));
                guarded.paint(change(header, track.unwrap_or_default()));
                Ok(())
            })
        };
        let report =
            |finding: Option<Finding>| finding.map(|finding| self.heap.report(&self.write_up(finding, origin)));
        outcome.map_err(report).is_ok()
    }

    /// How many of an object's bytes a request gets.
    fn granted(&self, header: &Header, request: &Request) -> u32 {
        if self.flags.contains(CacheFlags::RED_ZONE) { request.size as u32 } else { header.room }
    }

    /// Makes an object live. If this is false it was damaged, and must not be used or freed.
    ///
    /// # Safety
    /// The back end has just handed the object's slot over.
    pub(crate) unsafe fn check_alloc(&self, object: usize, request: &Request) -> bool {
        let live = |mut header: Header, track| {
            (header.size, header.mark) = (self.granted(&header, request), self.heap.marks.current().into());
            (header.allocated, header.freed) = (track, RawTrack::default());
            header.with(Life::Live)
        };
        // SAFETY: the caller's promise.
        unsafe { self.advance(object, Life::Free, request.origin, live) }
    }

    /// Makes an object free. If this is false, its slot must not go to the back end.
    ///
    /// # Safety
    /// `object` is an object of this cache, which is debugged.
    pub(crate) unsafe fn check_free(&self, object: usize, origin: Origin) -> bool {
        let free = |mut header: Header, track| {
            (header.size, header.freed) = (header.room, track);
            header.with(Life::Free)
        };
        // SAFETY: the caller's promise.
        unsafe { self.advance(object, Life::Live, origin, free) }
    }

    /// Moves an object's right red zone if the object is sound and has the room. Returns the size
    /// that it had, and whether that was done.
    ///
    /// # Safety
    /// `object` is an object of this cache, which is debugged.
    pub(crate) unsafe fn check_resize(&self, object: usize, request: &Request) -> Result<(usize, bool), AllocError> {
        // SAFETY: the caller's promise.
        let outcome = unsafe {
            self.with_guarded(object, |guarded, _| {
                let mut header =
                    guarded.header().filter(|header| matches!(header.life(), Life::Live | Life::Condemned))?;
                let (size, fits) = (header.size as usize, (1..=header.room as usize).contains(&request.size));
                let stays =
                    fits && object.is_multiple_of(request.align) && self.examine(object, Some(Life::Live)).is_ok();
                if stays {
                    header.size = self.granted(&header, request);
                    guarded.paint(header);
                }
                Some((size, stays))
            })
        };
        // SAFETY: the caller's promise. The object is not live, so this only reports it.
        outcome.ok_or(AllocError::BadPointer).inspect_err(|_| _ = unsafe { self.check_free(object, request.origin) })
    }

    /// # Safety
    /// `object` is an object of this cache, which is debugged.
    pub(crate) unsafe fn guarded_size(&self, object: usize) -> usize {
        // SAFETY: the caller's promise.
        unsafe { self.with_guarded(object, |guarded, _| guarded.header().map_or(0, |header| header.size as usize)) }
    }

    /// Reports and condemns each damaged object, and returns how many there were.
    pub(crate) fn validate_objects(&self, reach: Reach) -> usize {
        let next = || {
            let mut found = None;
            self.visit_guarded(reach, |object, header| {
                // SAFETY: `visit_guarded` holds the locks.
                unsafe {
                    if found.is_none()
                        && let Err(Some(finding)) = self.examine(object, None)
                    {
                        let guarded = self.guarded(object);
                        guarded.store(header.unwrap_or_else(|| guarded.stand_in()).with(Life::Condemned));
                        found = Some(finding);
                    }
                }
            });
            found
        };
        core::iter::from_fn(next).map(|finding| self.heap.report(&self.write_up(finding, Origin::Heap))).count()
    }

    /// Gives the objects that were set aside back to the back end, so that their slabs can go.
    ///
    /// # Safety
    /// Nobody else uses the cache, and it is about to be released.
    pub(crate) unsafe fn return_set_aside(&self, reach: Reach) {
        while self.set_aside.get() > 0 {
            let mut found = None;
            self.visit_guarded(reach, |object, header| {
                found =
                    found.or(header.filter(|header| header.life() == Life::SetAside).map(|header| (object, header)));
            });
            let Some((object, header)) = found else { return };
            self.set_aside.fetch_sub(1, Relaxed);
            // SAFETY: the caller's promise; the back end believes the slot to be in use.
            unsafe {
                self.guarded(object).paint(header.with(Life::Free));
                _ = B::free_with_care(self, object - self.guards.obj_offset);
            }
        }
    }

    /// Reports that a cache to be destroyed has live objects, with one of them if it is debugged.
    pub(crate) fn report_remaining(&self, live: usize, reach: Reach) {
        let mut example = None;
        self.visit_guarded(reach, |object, header| {
            if example.is_none() && header.is_some_and(|header| header.life() == Life::Live) {
                example = Some(Finding::remaining(object, header));
            }
        });
        let plain = || self.bug(BugKind::ObjectsRemaining, 0, Origin::Heap);
        let report = example.map_or_else(plain, |finding| self.write_up(finding, Origin::Heap));
        self.heap.report(&report.saying(Detail::Remaining(live)));
    }

    pub(crate) fn report_fault(&self, Fault { address, what }: Fault) {
        self.heap.report(&self.bug(BugKind::FreelistCorrupt, address, Origin::Heap).saying(Detail::Text(what)));
    }

    /// Reports the corrupt free list that the back end has come upon, if it has.
    pub(crate) fn report_corruption(&self) {
        if self.corrupt.get() != 0
            && let address @ 1.. = self.corrupt.swap(0, Relaxed)
        {
            self.report_fault(Fault { address, what: "the free list is damaged here, and the rest of it is lost" });
        }
    }
}

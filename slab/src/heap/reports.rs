//! Writing up what the checks have found, and telling the observer. No lock is held here.

use core::sync::atomic::Ordering::Relaxed;

use super::state::{AnyCache, AnyHeap};
use crate::api::platform::{Platform, finds_bugs};
use crate::api::report::{BugKind, Detail, Neighbour, Report};
use crate::api::site::Origin;
use crate::api::spec::Name;
use crate::backend::contract::{Fault, Located};
use crate::debug::checker::{Objection, header_left_at};
use crate::debug::finding::Finding;
use crate::debug::header::Life;
use crate::raw::cell::PlainAccess;

/// What a report says of a pointer that leads to no object.
pub(super) const NO_OBJECT: Detail = Detail::Text("no object of this heap is there");

/// Who hears of a bug. One that only the observer hears of must not be lost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    Observer,
    /// The call that found it returns it too.
    CallerToo,
}

impl<P: Platform> AnyHeap<P> {
    pub(super) fn bug_in(&self, cache: Name, kind: BugKind, object: usize, origin: Origin) -> Report {
        Report::new(kind, cache, object, origin, self.config().observer)
    }

    pub(crate) fn report(&self, mut report: Report, audience: Audience) {
        report.is_known_to_caller = audience == Audience::CallerToo;
        self.config().observer.report(&report);
    }
}

impl<P: Platform> AnyCache<P> {
    pub(super) fn bug(&self, kind: BugKind, object: usize, origin: Origin) -> Report {
        self.heap.bug_in(self.name(), kind, object, origin)
    }

    #[cold]
    pub(super) fn report_objection(&self, objection: Objection, origin: Origin, audience: Audience) {
        let report = match objection {
            Objection::Found(finding) => self.write_up(finding, origin),
            Objection::Condemned => return,
            Objection::ListedInError => {
                self.write_up_fault(Fault { address: 0, what: "a free list led to an object in use" })
            }
        };
        self.heap.report(report, audience);
    }

    pub(crate) fn write_up(&self, finding: Finding, origin: Origin) -> Report {
        if finding.is_stray_pointer() {
            return self.heap.bug_in(Name::kmalloc(), BugKind::InvalidFree, finding.object(), origin).saying(NO_OBJECT);
        }
        let neighbour = finding.is_in_front().then(|| self.neighbour_before(finding.object())).flatten();
        Report { neighbour, ..finding.into_report(self.name(), origin, self.heap.config().observer) }
    }

    pub(crate) fn write_up_fault(&self, Fault { address, what }: Fault) -> Report {
        self.bug(BugKind::FreelistCorrupt, address, Origin::Heap).saying(Detail::Text(what))
    }

    /// The object that ends where this one's slot begins, if that has ever been allocated.
    fn neighbour_before(&self, object: usize) -> Option<Neighbour> {
        let _look = self.heap.machine.look();
        // SAFETY: no back end reads other objects to find those of a checked cache.
        let found = unsafe { self.backend.locate(self.context(), object - self.owner.obj_offset - 1) };
        let Located::Slot(slot) = found else { return None };
        let object = slot + self.owner.obj_offset;
        let header = header_left_at(&self.heap.machine, object);
        let allocated = header.and_then(|header| header.allocated.track(self.heap.config().observer));
        header.is_none_or(|header| header.state.life != Life::Fresh).then_some(Neighbour { object, allocated })
    }

    /// Reports the damaged free list that the back end has come upon, if it has.
    #[inline]
    pub(super) fn report_damaged_list(&self) {
        if finds_bugs::<P>() && self.owner.damaged_list.get() != 0 {
            self.report_damage_at(self.owner.damaged_list.swap(0, Relaxed));
        }
    }

    #[cold]
    #[inline(never)]
    fn report_damage_at(&self, address: usize) {
        // Another CPU may have reported it meanwhile.
        if address != 0 {
            let fault = Fault { address, what: "the free list is damaged here, and the rest of it is lost" };
            self.heap.report(self.write_up_fault(fault), Audience::Observer);
        }
    }
}

//! What was seen of a bug under a lock, from which a report is made afterwards.

#![deny(unsafe_code)]

use super::header::{Header, Life};
use crate::api::config::Observer;
use crate::api::report::{BugKind, DUMP_ROW, Detail, Dump, Report};
use crate::api::site::Origin;
use crate::api::spec::Name;
use crate::raw::memory::RawCell;

/// A place that is not as it should be.
#[derive(Clone, Copy)]
pub(crate) struct Damage {
    pub(super) kind: BugKind,
    pub(super) address: usize,
    /// The byte that should be there and the one that is, if that is known.
    pub(super) bytes: Option<(u8, u8)>,
}

pub(crate) struct Finding {
    object: usize,
    header: Header,
    damage: Damage,
    pub(super) detail: Detail,
    dump: Dump,
}

impl Finding {
    /// A finding that shows none of the object's bytes.
    pub(crate) fn bare(kind: BugKind, object: usize, header: Header) -> Self {
        let damage = Damage { kind, address: object, bytes: None };
        Self { object, header, damage, detail: Detail::None, dump: Dump::default() }
    }

    /// A finding with the bytes around the damage, which is in `page`.
    #[cold]
    pub(super) fn with_dump(object: usize, header: Header, damage: Damage, page: &[RawCell<u8>]) -> Self {
        let start = ((damage.address % page.len()) & !(DUMP_ROW - 1)).saturating_sub(DUMP_ROW);
        let bytes = page[start..].iter().take(4 * DUMP_ROW).map(RawCell::get_once).collect();
        let dump = Dump { address: page.as_ptr().addr() + start, bytes };
        Self { object, header, damage, detail: Detail::None, dump }
    }

    pub(crate) fn object(&self) -> usize {
        self.object
    }

    /// Whether the damage is in front of the object, where its neighbour's overflow would be.
    pub(crate) fn is_in_front(&self) -> bool {
        self.damage.address < self.object
    }

    /// Whether a pointer leads to an object that was never handed out, and so is not its cache's
    /// concern.
    pub(crate) fn is_stray_pointer(&self) -> bool {
        self.header.state.life == Life::Fresh && matches!(self.damage.kind, BugKind::InvalidFree | BugKind::WrongCache)
    }

    pub(crate) fn into_report(self, cache: Name, origin: Origin, observer: &'static dyn Observer) -> Report {
        let report = Report {
            bytes: self.damage.bytes,
            allocated: self.header.allocated.track(observer),
            freed: self.header.freed.track(observer),
            detail: self.detail,
            dump: self.dump,
            ..Report::new(self.damage.kind, cache, self.object, origin, observer)
        };
        report.at(self.damage.address)
    }
}

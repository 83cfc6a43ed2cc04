//! The report of a heap bug.

use core::fmt;

use arrayvec::ArrayVec;

use super::guarded::{Damage, Header};
use super::{Origin, Site, Track};
use crate::address::at;
use crate::{Backend, Heap, KmemCache, Name, Platform};

const DUMP_ROW: usize = 16;

/// What kind of bug it is. It displays as `double-free` and the like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BugKind {
    /// Something wrote just before or after an object.
    RedzoneOverwritten,
    /// Something wrote to a free object.
    PoisonOverwritten,
    /// An object was freed while it was free.
    DoubleFree,
    /// The pointer to free is not the start of an object.
    InvalidFree,
    /// An object was freed to another cache than its own.
    WrongCache,
    /// The allocator's record of free objects is damaged.
    FreelistCorrupt,
    /// A copy to or from a user went outside an object's window.
    Usercopy,
    /// A cache was to be destroyed while objects were live.
    ObjectsRemaining,
}

impl fmt::Display for BugKind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::RedzoneOverwritten => "redzone-overwritten",
            Self::PoisonOverwritten => "poison-overwritten",
            Self::DoubleFree => "double-free",
            Self::InvalidFree => "invalid-free",
            Self::WrongCache => "wrong-cache",
            Self::FreelistCorrupt => "freelist-corrupt",
            Self::Usercopy => "usercopy",
            Self::ObjectsRemaining => "objects-remaining",
        })
    }
}

/// A heap bug, as [`Observer::report`](crate::Observer::report) gets it. It displays as several
/// lines, of which the first is `BUG <cache>: <kind>`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// What kind of bug it is.
    pub kind: BugKind,
    /// The object's cache, or else the one that was named in the call.
    pub cache: Name,
    /// The object's address, or the bad pointer, or 0 if the bug is no one object's.
    pub object: usize,
    /// How far from the object's start the bad byte or pointer is.
    pub offset: isize,
    /// The byte that should be there, and the one that is.
    pub bytes: Option<(u8, u8)>,
    /// The object's last allocation, if the cache stores users.
    pub allocated: Option<Track>,
    /// Its last free, likewise.
    pub freed: Option<Track>,
    /// The call that found the bug, unless that was the heap's own.
    pub found_by: Option<Site>,
    pub(crate) detail: Detail,
    dump_address: usize,
    dump: ArrayVec<u8, { 4 * DUMP_ROW }>,
}

/// What more there is to say.
#[derive(Clone, Debug)]
pub(crate) enum Detail {
    None,
    Text(&'static str),
    FreedTo(Name),
    Remaining(usize),
    Copy { len: usize, useroffset: usize, usersize: usize },
}

impl Report {
    pub(crate) fn saying(self, detail: Detail) -> Self {
        Self { detail, ..self }
    }

    pub(crate) fn at(self, address: usize) -> Self {
        Self { offset: address.wrapping_sub(self.object) as isize, ..self }
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    pub(crate) fn bug(&self, kind: BugKind, cache: Name, object: usize, origin: Origin) -> Report {
        let observer = self.config().observer;
        let found_by = (!matches!(origin, Origin::Heap)).then(|| Site::new(origin.resolve(observer), observer));
        let (detail, dump) = (Detail::None, ArrayVec::new());
        Report {
            kind,
            cache,
            object,
            offset: 0,
            bytes: None,
            allocated: None,
            freed: None,
            found_by,
            detail,
            dump_address: 0,
            dump,
        }
    }

    pub(crate) fn report(&self, report: &Report) {
        self.config().observer.report(report);
    }
}

/// What was seen of a bug under the lock, from which a report is made afterwards.
pub(super) struct Finding {
    kind: BugKind,
    object: usize,
    header: Option<Header>,
    damage: Option<Damage>,
    dump_address: usize,
    dump: ArrayVec<u8, { 4 * DUMP_ROW }>,
}

impl Finding {
    /// A live object that no bug has touched. Its bytes are its holder's, so none is read.
    pub(super) fn remaining(object: usize, header: Option<Header>) -> Self {
        Self { kind: BugKind::ObjectsRemaining, object, header, damage: None, dump_address: 0, dump: ArrayVec::new() }
    }

    /// Looks at the bytes around the damage, or else at the object's first.
    ///
    /// # Safety
    /// The object, and the damage, are in one of the heap's pages.
    pub(super) unsafe fn new<P: Platform>(
        kind: BugKind,
        object: usize,
        header: Option<Header>,
        damage: Option<Damage>,
    ) -> Self {
        let middle = damage.map_or(object, |damage| damage.address);
        let page = middle & !(P::PAGE_SIZE - 1);
        let start = ((middle & !(DUMP_ROW - 1)) - DUMP_ROW).max(page);
        let bytes = (start..=page + (P::PAGE_SIZE - 1)).take(4 * DUMP_ROW);
        // SAFETY: they are in the same page. Some may be a neighbour's, and changing.
        let dump = bytes.map(|address| unsafe { at::<u8>(address).read_volatile() }).collect();
        Self { kind, object, header, damage, dump_address: start, dump }
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    pub(crate) fn bug(&self, kind: BugKind, object: usize, origin: Origin) -> Report {
        self.heap.bug(kind, self.name(), object, origin)
    }

    pub(super) fn write_up(&self, finding: Finding, origin: Origin) -> Report {
        let Finding { kind, object, header, damage, dump_address, dump } = finding;
        let [allocated, freed] = header.map_or([None; 2], |header| header.tracks(self.heap.config().observer));
        let lost = header.is_none() && self.has(crate::cache::hook::DEBUG);
        let detail = if lost { Detail::Text("the header before the object is overwritten") } else { Detail::None };
        let bytes = damage.map(|damage| (damage.expected, damage.found));
        let report = Report { bytes, allocated, freed, detail, dump_address, dump, ..self.bug(kind, object, origin) };
        report.at(damage.map_or(object, |damage| damage.address))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "BUG {}: {}", self.cache, self.kind)?;
        if self.object != 0 {
            write!(f, "\n  object={:#x} offset={}", self.object, self.offset)?;
        }
        if let Some((expected, found)) = self.bytes {
            write!(f, " expected={expected:#04x} found={found:#04x}")?;
        }
        match &self.detail {
            Detail::None => {}
            Detail::Text(text) => write!(f, "\n  {text}")?,
            Detail::FreedTo(other) => write!(f, "\n  it was freed to {other}")?,
            Detail::Remaining(live) => write!(f, "\n  {live} objects are still live")?,
            Detail::Copy { len, useroffset, usersize } => {
                write!(f, "\n  {len} bytes were to be copied; the window is {usersize} bytes at offset {useroffset}")?
            }
        }
        for (verb, track) in [("allocated", &self.allocated), ("freed", &self.freed)] {
            track.iter().try_for_each(|track| write!(f, "\n  {verb} by {track}"))?;
        }
        self.found_by.iter().try_for_each(|site| write!(f, "\n  found by {site}"))?;
        let bad = self.object.wrapping_add_signed(self.offset);
        for (row, bytes) in (self.dump_address..).step_by(DUMP_ROW).zip(self.dump.chunks(DUMP_ROW)) {
            write!(f, "\n  {row:#x}:")?;
            for (address, byte) in (row..).zip(bytes) {
                write!(f, "{}{byte:02x}", if address == bad && self.bytes.is_some() { '>' } else { ' ' })?;
            }
        }
        Ok(())
    }
}

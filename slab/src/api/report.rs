//! The report of a heap bug.

use core::fmt;

use arrayvec::ArrayVec;

use super::config::Observer;
use super::guard::Access;
use super::site::{Origin, Site, Track};
use super::spec::Name;

/// How many bytes a line of a dump has.
pub(crate) const DUMP_ROW: usize = 16;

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
    /// Something read from a guard page beside an object.
    OutOfBoundsRead,
    /// Something wrote to one.
    OutOfBoundsWrite,
    /// Something read from a guarded object that had been freed.
    UseAfterFreeRead,
    /// Something wrote to one.
    UseAfterFreeWrite,
    /// A block was freed or resized with another `Layout` than it has.
    WrongLayout,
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
            Self::OutOfBoundsRead => "out-of-bounds-read",
            Self::OutOfBoundsWrite => "out-of-bounds-write",
            Self::UseAfterFreeRead => "use-after-free-read",
            Self::UseAfterFreeWrite => "use-after-free-write",
            Self::WrongLayout => "wrong-layout",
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
    /// The object's last allocation, if the cache stores users or the object is guarded.
    pub allocated: Option<Track>,
    /// Its last free, likewise.
    pub freed: Option<Track>,
    /// The call that found the bug, unless that was the heap's own, or the instruction that faulted.
    pub found_by: Option<Site>,
    /// Whether the call that found the bug returns it too, so that it is not lost with the report.
    pub(crate) is_known_to_caller: bool,
    pub(crate) detail: Detail,
    /// Who allocated a large block.
    pub(crate) large_site: Option<Site>,
    /// The calls that led to an instruction that faulted, the latest first.
    pub(crate) callers: ArrayVec<usize, CALLERS_LISTED>,
    pub(crate) neighbour: Option<Neighbour>,
    pub(crate) dump: Dump,
    /// The objects that kept a checked cache from being destroyed.
    pub(crate) remaining: ArrayVec<Remaining, SITES_LISTED>,
}

const CALLERS_LISTED: usize = 16;

/// How many call sites a report of remaining objects lists, and how many objects of each.
const SITES_LISTED: usize = 8;
const OBJECTS_LISTED: usize = 4;

/// The live objects that one call site has left in a cache.
#[derive(Clone, Debug)]
pub(crate) struct Remaining {
    /// It is known if the cache stores users.
    site: Option<Site>,
    objects: usize,
    first_few: ArrayVec<usize, OBJECTS_LISTED>,
}

impl fmt::Display for Remaining {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.objects)?;
        self.site.iter().try_for_each(|site| write!(f, " from {site}"))?;
        f.write_str(" at")?;
        self.first_few.iter().try_for_each(|object| write!(f, " {object:#x}"))?;
        f.write_str(if self.objects > self.first_few.len() { " ..." } else { "" })
    }
}

/// The bytes around a bug.
#[derive(Clone, Debug, Default)]
pub(crate) struct Dump {
    pub(crate) address: usize,
    pub(crate) bytes: ArrayVec<u8, { 4 * DUMP_ROW }>,
}

/// The object in front of one that was damaged from the front.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Neighbour {
    pub(crate) object: usize,
    pub(crate) allocated: Option<Track>,
}

/// What more there is to say.
#[derive(Clone, Debug)]
pub(crate) enum Detail {
    None,
    Text(&'static str),
    FreedTo(Name),
    Remaining(usize),
    Copy {
        len: usize,
        useroffset: usize,
        usersize: usize,
    },
    /// An access that faulted, and the size of the nearest object.
    Access {
        access: Access,
        address: usize,
        size: Option<usize>,
    },
    Layouts {
        asked: Asked,
        given: Asked,
    },
}

/// What a block was asked for with.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Asked {
    pub(crate) size: usize,
    /// A power of two, or 0 if none was named.
    pub(crate) align: usize,
}

impl Asked {
    pub(crate) fn agrees_with(self, given: Self) -> bool {
        self.size == given.size && (self.align == 0 || self.align == given.align)
    }

    /// The alignment in a few bits.
    #[inline]
    pub(crate) fn align_code(self) -> u8 {
        (usize::BITS - self.align.leading_zeros()) as u8
    }

    #[inline]
    pub(crate) fn decode(size: usize, align_code: u8) -> Self {
        Self { size, align: align_code.checked_sub(1).map_or(0, |bits| 1usize.wrapping_shl(bits.into())) }
    }
}

impl fmt::Display for Asked {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "size={}", self.size)?;
        if self.align > 0 { write!(f, " align={}", self.align) } else { Ok(()) }
    }
}

impl Report {
    /// A report of which no more is known yet, on a bug that a call from `origin` came upon.
    pub(crate) fn new(
        kind: BugKind,
        cache: Name,
        object: usize,
        origin: Origin,
        observer: &'static dyn Observer,
    ) -> Self {
        Self {
            kind,
            cache,
            object,
            offset: 0,
            bytes: None,
            allocated: None,
            freed: None,
            found_by: (!origin.is_heap()).then(|| Site::new(origin.resolve(observer), observer)),
            is_known_to_caller: false,
            detail: Detail::None,
            large_site: None,
            callers: ArrayVec::new(),
            neighbour: None,
            dump: Dump::default(),
            remaining: ArrayVec::new(),
        }
    }

    pub(crate) fn saying(self, detail: Detail) -> Self {
        Self { detail, ..self }
    }

    /// Counts one more object as remaining, unless its site is one too many to list.
    pub(crate) fn add_remaining(&mut self, object: usize, site: Option<Site>) {
        if !self.remaining.iter().any(|group| group.site == site) {
            _ = self.remaining.try_push(Remaining { site, objects: 0, first_few: ArrayVec::new() });
        }
        if let Some(group) = self.remaining.iter_mut().find(|group| group.site == site) {
            group.objects += 1;
            _ = group.first_few.try_push(object);
        }
    }

    pub(crate) fn at(self, address: usize) -> Self {
        Self { offset: address.wrapping_sub(self.object) as isize, ..self }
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
            Detail::Remaining(live) => {
                write!(f, "\n  {live} objects are still live")?;
                self.remaining.iter().try_for_each(|group| write!(f, "\n    {group}"))?;
                let listed: usize = self.remaining.iter().map(|group| group.objects).sum();
                if self.remaining.is_full() && listed < *live {
                    write!(f, "\n    {} from other sites", live - listed)?;
                }
            }
            Detail::Copy { len, useroffset, usersize } => {
                write!(f, "\n  {len} bytes were to be copied; the window is {usersize} bytes at offset {useroffset}")?
            }
            &Detail::Access { access, address, size } => {
                write!(f, "\n  {} {address:#x}, ", if access == Access::Read { "a read of" } else { "a write to" })?;
                let distance = self.offset.unsigned_abs();
                match size {
                    None => f.write_str("in the guard pool and near no object")?,
                    Some(size) if self.offset < 0 => write!(f, "{distance} bytes before an object of {size}")?,
                    Some(size) if distance < size => write!(f, "{distance} bytes into an object of {size}")?,
                    Some(size) => write!(f, "{} bytes after the end of an object of {size}", distance - size)?,
                }
            }
            Detail::Layouts { asked, given } => write!(f, "\n  it has {asked}, and was given back with {given}")?,
        }
        for (verb, track) in [("allocated", &self.allocated), ("freed", &self.freed)] {
            track.iter().try_for_each(|track| write!(f, "\n  {verb} by {track}"))?;
        }
        self.large_site.iter().try_for_each(|site| write!(f, "\n  allocated by {site}"))?;
        if let Some(Neighbour { object, allocated }) = &self.neighbour {
            write!(f, "\n  the neighbour before it may have overflowed: {object:#x}")?;
            allocated.iter().try_for_each(|track| write!(f, ", from {track}"))?;
        }
        match (self.found_by, &self.detail) {
            (Some(site), Detail::Access { .. }) => {
                write!(f, "\n  backtrace:\n    {site}")?;
                self.callers.iter().try_for_each(|&address| write!(f, "\n    {}", site.elsewhere(address)))?;
            }
            (Some(site), _) => write!(f, "\n  found by {site}")?,
            (None, _) => {}
        }
        let bad = self.object.wrapping_add_signed(self.offset);
        for (row, bytes) in (self.dump.address..).step_by(DUMP_ROW).zip(self.dump.bytes.chunks(DUMP_ROW)) {
            write!(f, "\n  {row:#x}:")?;
            for (address, byte) in (row..).zip(bytes) {
                write!(f, "{}{byte:02x}", if address == bad && self.bytes.is_some() { '>' } else { ' ' })?;
            }
        }
        Ok(())
    }
}

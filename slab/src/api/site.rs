//! Who made a call.

use core::fmt;
use core::panic::Location;
use core::time::Duration;

use super::config::Observer;

/// A call site, as it is passed down a slow path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// The heap itself.
    Heap,
    /// An unknown caller of the global allocator.
    Global,
    /// A place in the source.
    Source(&'static Location<'static>),
    /// The address of the code that called the global allocator, or that faulted.
    Code(usize),
}

impl Origin {
    /// Asks the observer who called the global allocator.
    pub(crate) fn resolve(self, observer: &dyn Observer) -> Self {
        match self {
            Self::Global => observer.caller().map_or(self, Self::Code),
            _ => self,
        }
    }

    pub(crate) fn is_heap(self) -> bool {
        matches!(self, Self::Heap)
    }
}

/// Where a user's call was made. The global allocator is not told.
pub(crate) type Caller = Option<&'static Location<'static>>;

impl From<Caller> for Origin {
    #[inline]
    fn from(caller: Caller) -> Self {
        caller.map_or(Self::Global, Self::Source)
    }
}

/// Where a call came from. It displays as a file and line, or as a function.
#[derive(Clone, Copy)]
pub struct Site {
    origin: Origin,
    observer: &'static dyn Observer,
}

impl Site {
    pub(crate) fn new(origin: Origin, observer: &'static dyn Observer) -> Self {
        Self { origin, observer }
    }

    /// The code at another address.
    pub(crate) fn elsewhere(self, address: usize) -> Self {
        Self { origin: Origin::Code(address), ..self }
    }

    /// The place in the source, unless the call came through the global allocator.
    pub fn location(&self) -> Option<&'static Location<'static>> {
        if let Origin::Source(location) = self.origin { Some(location) } else { None }
    }
}

impl PartialEq for Site {
    fn eq(&self, other: &Self) -> bool {
        self.origin == other.origin
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.origin {
            Origin::Heap => f.write_str("the heap itself"),
            Origin::Global => f.write_str("a caller of the global allocator"),
            Origin::Source(location) => write!(f, "{}:{}", location.file(), location.line()),
            Origin::Code(address) => self.observer.symbolize(address, f),
        }
    }
}

impl fmt::Debug for Site {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The record of an allocation or a free.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Track {
    /// Who called.
    pub site: Site,
    /// On which CPU.
    pub cpu: usize,
    /// When, by the [`Observer`]'s clock.
    pub when: Duration,
}

impl fmt::Display for Track {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} on cpu{} at {}.{:06}s", self.site, self.cpu, self.when.as_secs(), self.when.subsec_micros())
    }
}

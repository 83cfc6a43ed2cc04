//! What is at an address.

use core::fmt;

use crate::api::info::{Place, Whatis};

impl fmt::Display for Whatis {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let offset = self.object.map(|object| self.address.wrapping_sub(object).cast_signed());
        let past_end = offset.zip(self.size).and_then(|(offset, size)| usize::try_from(offset).ok()?.checked_sub(size));
        let kind = match (&self.cache, offset) {
            _ if self.is_guarded && !self.object.is_some_and(|object| self.slab.contains(&object)) => "guard-page",
            (None, _) if past_end.is_some() => "red-zone",
            (None, _) => "large",
            (_, None) => "slab",
            (_, Some(offset @ ..0)) if offset.unsigned_abs() > self.red_zone => "header",
            (_, Some(..0)) => "red-zone",
            _ if past_end.is_some_and(|bytes| bytes < self.red_zone_after) => "red-zone",
            _ if past_end.is_some() => "padding",
            _ => "object",
        };
        write!(f, "kind={kind}")?;
        self.cache.iter().try_for_each(|cache| write!(f, " cache={cache}"))?;
        if let Some((object, offset)) = self.object.zip(offset) {
            write!(f, " object={object:#x} offset={offset}")?;
        }
        past_end.iter().try_for_each(|bytes| write!(f, " past_end={bytes}"))?;
        self.place.iter().try_for_each(|place| write!(f, " {place}"))?;
        if self.is_guarded {
            let edge = |object| if object % self.slab.len() == 0 { "left" } else { "right" };
            write!(f, " guarded={}", self.object.map_or("unused", edge))?;
        }
        write!(f, "\nslab={:#x} bytes={} node={}", self.slab.start, self.slab.len(), self.node)?;
        for (verb, track) in [("allocated", &self.allocated), ("freed", &self.freed)] {
            track.iter().try_for_each(|track| write!(f, "\n{verb} by {track}"))?;
        }
        self.large_site.iter().try_for_each(|site| write!(f, "\nallocated by {site}"))
    }
}

/// The words that [`Whatis`] has for it, such as `state=free parked=cpu1`.
impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Live => f.write_str("state=live"),
            Self::SetAside => f.write_str("state=set-aside"),
            Self::Cpu { cpu, .. } => write!(f, "state=free parked=cpu{cpu}"),
            Self::Frozen { cpu } => write!(f, "state=free parked=cpu{cpu}-slab"),
            Self::Shared { node } => write!(f, "state=free parked=node{node}-shared"),
            Self::Alien { node } => write!(f, "state=free parked=node{node}-alien"),
            Self::Spare { cpu } => write!(f, "state=free parked=cpu{cpu}-spare"),
            Self::Barn { node } => write!(f, "state=free parked=node{node}-barn"),
            Self::Hoard { cpu } => write!(f, "state=free parked=cpu{cpu}-hoard"),
            Self::Slab => f.write_str("state=free"),
        }
    }
}

//! What is at an address.

use core::fmt;

use crate::api::info::{Place, Whatis};

impl fmt::Display for Whatis {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (&self.cache, self.object) {
            (None, _) => f.write_str("kind=large")?,
            (Some(cache), Some(_)) => write!(f, "kind=object cache={cache}")?,
            (Some(cache), None) => write!(f, "kind=slab cache={cache}")?,
        }
        if let Some(object) = self.object {
            write!(f, " object={object:#x} offset={}", self.address.wrapping_sub(object) as isize)?;
        }
        self.place.iter().try_for_each(|place| write!(f, " {place}"))?;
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

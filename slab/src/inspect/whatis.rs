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
        match self.place {
            None => {}
            Some(Place::Live) => f.write_str(" state=live")?,
            Some(Place::SetAside) => f.write_str(" state=set-aside")?,
            Some(Place::Cpu { cpu, .. }) => write!(f, " state=free parked=cpu{cpu}")?,
            Some(Place::Frozen { cpu }) => write!(f, " state=free parked=cpu{cpu}-slab")?,
            Some(Place::Shared { node }) => write!(f, " state=free parked=node{node}-shared")?,
            Some(Place::Alien { node }) => write!(f, " state=free parked=node{node}-alien")?,
            Some(Place::Slab) => f.write_str(" state=free")?,
        }
        write!(f, "\nslab={:#x} bytes={} node={}", self.slab.start, self.slab.len(), self.node)?;
        for (verb, track) in [("allocated", &self.allocated), ("freed", &self.freed)] {
            track.iter().try_for_each(|track| write!(f, "\n{verb} by {track}"))?;
        }
        self.large_site.iter().try_for_each(|site| write!(f, "\nallocated by {site}"))
    }
}

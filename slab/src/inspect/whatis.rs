//! What is at an address.

use core::fmt;
use core::ops::Range;

use crate::debug::Life;
use crate::sync::Relaxed;
use crate::{Backend, Error, Heap, Name, Platform, Site, Track};

/// Where an object is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's doc names its fields")]
pub enum Place {
    /// With its holder.
    Live,
    /// Out of use for good, because it was damaged.
    SetAside,
    /// Free in `cpu`'s own stock, which hands out `depth` others first.
    Cpu { cpu: usize, depth: usize },
    /// Free in a slab that `cpu` has frozen.
    Frozen { cpu: usize },
    /// Free in the shared array of `node`.
    Shared { node: usize },
    /// Free in an alien array of `node`, on its way home.
    Alien { node: usize },
    /// Free in its slab, or in a free block of SLOB's.
    Slab,
}

/// What [`Heap::whatis`] found. It displays as `key=value` words.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Whatis {
    /// The address that was asked about.
    pub address: usize,
    /// The cache that owns it; none for a large block.
    pub cache: Option<Name>,
    /// The object or large block that it belongs to; none between objects, and in those blocks of
    /// SLOB's that have no header.
    pub object: Option<usize>,
    /// Where that is; none between objects.
    pub place: Option<Place>,
    /// The slab or large block around it.
    pub slab: Range<usize>,
    /// The node that it is on.
    pub node: usize,
    /// The object's last allocation, if its cache stores users.
    pub allocated: Option<Track>,
    /// Its last free, likewise.
    pub freed: Option<Track>,
    large_site: Option<Site>,
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Says what is at any address, if it is in one of the heap's pages.
    ///
    /// # Safety
    /// SLAB and SLUB ask nothing. SLOB looks back through the page for a block's header, so no
    /// other CPU may be writing to the objects that lie before the address there.
    pub unsafe fn whatis(&self, address: usize) -> Result<Option<Whatis>, Error> {
        let (reach, observer) = (self.reach()?, self.config().observer);
        let blank = |slab: Range<usize>, node| {
            let (allocated, freed) = (None, None);
            Whatis { address, cache: None, object: None, place: None, slab, node, allocated, freed, large_site: None }
        };
        let Some(page) = self.try_page(address) else { return Ok(None) };
        let Some(owner) = self.cache_at(page.slab_cache.get()) else {
            return Ok(self.with_large(address, |page| {
                let (block, large_site) =
                    (page.s_mem.get(), Self::large_origin(page).0.map(|origin| Site::new(origin, observer)));
                let found = blank(block..block + Self::large_size(page), page.node());
                Whatis { object: Some(block), place: Some(Place::Live), large_site, ..found }
            }));
        };
        let (base, bytes) = (address & page.slab_bytes::<P>().wrapping_neg(), page.slab_bytes::<P>());
        let mut found = blank(base..base + bytes, self.try_page(base).map_or(0, |slab| slab.node()));
        let located = B::locate(&owner, address).and_then(|(slot, cache)| Some((slot, self.cache_at(cache)?)));
        let cache = located.as_ref().map_or(&owner, |(_, cache)| cache);
        found.cache = Some(cache.name());
        found.object = located.as_ref().map(|(slot, _)| slot + cache.guards.obj_offset);
        found.place = (found.object.is_some() || !B::HAS_SLABS).then_some(Place::Live);
        B::visit_free(&owner, reach, &mut |_, (place, bytes)| {
            if bytes.contains(&address) {
                found.place = Some(place);
            }
        });
        cache.visit_guarded(reach, |object, header| {
            if let Some(header) = header.filter(|_| Some(object) == found.object) {
                [found.allocated, found.freed] = header.tracks(observer);
                if header.life() == Life::SetAside {
                    found.place = Some(Place::SetAside);
                }
            }
        });
        Ok(Some(found))
    }
}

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

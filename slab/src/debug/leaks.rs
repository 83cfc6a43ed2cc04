//! Live objects, grouped by who allocated them.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use arrayvec::ArrayVec;

use super::pointers::kmalloc_name;
use super::{Life, Origin, Site};
use crate::{Backend, CacheFlags, Error, Heap, Name, Platform};

/// A moment in a heap's life, from [`Heap::mark`]. The default is its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark(u16);

pub(crate) struct Marks(AtomicU32);

impl Marks {
    pub(crate) const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    pub(crate) fn current(&self) -> u16 {
        self.0.load(Relaxed) as u16
    }
}

/// The live objects that one call site took from one cache.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Leak {
    /// Who allocated them.
    pub site: Site,
    /// Their cache, or `kmalloc` for large blocks.
    pub cache: Name,
    /// How many there are.
    pub objects: usize,
    /// How many bytes they have.
    pub bytes: usize,
}

/// Counts for the sites that come first after `after`. A walk holds locks and cannot allocate, so
/// a cache with more sites than fit is walked again.
struct Tally {
    after: (u32, u64),
    sites: ArrayVec<(Origin, usize, usize), 32>,
}

impl Tally {
    fn add(&mut self, origin: Origin, bytes: usize) {
        if origin.pack() <= self.after {
            return;
        }
        match self.sites.binary_search_by_key(&origin.pack(), |site| site.0.pack()) {
            Ok(n) => self.sites[n] = (origin, self.sites[n].1 + 1, self.sites[n].2 + bytes),
            Err(n) if n < self.sites.capacity() => {
                self.sites.truncate(self.sites.capacity() - 1);
                self.sites.insert(n, (origin, 1, bytes));
            }
            Err(_) => {}
        }
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Marks this moment for [`leaks`](Self::leaks). From the 65,535th on, marks are all the same.
    pub fn mark(&self) -> Mark {
        let next = |mark: u32| u16::try_from(mark + 1).ok().map(u32::from);
        Mark(self.marks.0.fetch_update(Relaxed, Relaxed, next).map_or(u16::MAX, |before| before as u16 + 1))
    }

    /// Tells `f` of the objects that were allocated after `since` and are still live, in the
    /// caches that [store users](CacheFlags::STORE_USER). The heap's own are left out.
    pub fn leaks(&self, since: Mark, mut f: impl FnMut(Leak)) -> Result<(), Error> {
        let (reach, observer) = (self.reach()?, self.config().observer);
        let mut tell = |cache: Name, walk: &dyn Fn(&mut Tally)| {
            let mut after = Some(Origin::Heap.pack());
            while let Some(mut tally) = after.map(|after| Tally { after, sites: ArrayVec::new() }) {
                walk(&mut tally);
                after = tally.sites.last().filter(|_| tally.sites.is_full()).map(|site| site.0.pack());
                for (origin, objects, bytes) in tally.sites {
                    f(Leak { site: Site::new(origin, observer), cache, objects, bytes });
                }
            }
        };
        for cache in self.caches().filter(|cache| cache.flags.contains(CacheFlags::STORE_USER)) {
            tell(cache.name(), &|tally| {
                cache.visit_guarded(reach, |_, header| {
                    if let Some(header) =
                        header.filter(|header| header.life() == Life::Live && header.mark >= since.0.into())
                        && let [Some(track), _] = header.tracks(observer)
                    {
                        tally.add(track.site.origin(), header.size as usize);
                    }
                });
            });
        }
        tell(kmalloc_name(), &|tally| {
            self.locked(&self.large, |large| {
                for page in large.iter() {
                    if let (Some(origin), mark) = Self::large_origin(page)
                        && mark >= since.0
                    {
                        tally.add(origin, Self::large_size(page));
                    }
                }
            });
        });
        Ok(())
    }
}

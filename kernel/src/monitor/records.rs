//! The monitor's record of each cache that it has made, or keeps objects of.

use flagstone_boot::cpu::Once;
use flagstone_slab::{AllocError, AllocFlags, CacheFlags, Error, Name};

use super::kept::Kept;
use crate::memory::{Cache, CacheBox, HEAP, TypedCache};

/// A table that grew would have to come from the heap that the monitor shows.
const BUCKETS: usize = 1024;

pub struct Record {
    pub name: Name,
    /// The cache, unless it is the kernel's.
    pub owned: Option<Cache>,
    pub kept: Kept,
    next: Link,
}

type Link = Option<CacheBox<Record>>;

/// A hash table, by name.
pub struct Records {
    cache: &'static TypedCache<Record>,
    buckets: [Link; BUCKETS],
}

/// The link that leads to the first record that is `wanted`, or else the empty one at the end.
fn search(mut link: &mut Link, mut wanted: impl FnMut(&mut Record) -> bool) -> &mut Link {
    while link.as_mut().is_some_and(|record| !wanted(record)) {
        link = &mut link.as_mut().expect("it was there a moment ago").next;
    }
    link
}

impl Records {
    pub fn new() -> Result<Self, Error> {
        static CACHE: Once<TypedCache<Record>> = Once::new();
        let cache = CACHE.try_call_once(|| TypedCache::new(&HEAP, "monitor_cache", CacheFlags::NO_MERGE))?;
        Ok(Self { cache, buckets: [const { None }; _] })
    }

    fn link(&mut self, name: &str) -> &mut Link {
        let bucket = &mut self.buckets[crc32fast::hash(name.as_bytes()) as usize % BUCKETS];
        search(bucket, |record| record.name == name)
    }

    pub fn get(&mut self, name: &str) -> Option<&mut Record> {
        self.link(name).as_deref_mut()
    }

    /// The name of the record that keeps an object.
    pub fn keeper(&mut self, address: usize) -> Option<Name> {
        let keeps = |record: &mut Record| record.kept.contains(address);
        self.buckets.iter_mut().find_map(|bucket| Some(search(bucket, keeps).as_ref()?.name))
    }

    pub fn add(&mut self, name: Name, owned: Option<Cache>) -> Result<(), AllocError> {
        let record = Record { name, owned, kept: Kept::default(), next: None };
        let mut record = self.cache.alloc(record, AllocFlags::KERNEL)?;
        let link = self.link(&name);
        record.next = link.take();
        *link = Some(record);
        Ok(())
    }

    /// Drops a record if it has nothing left to remember.
    pub fn tidy(&mut self, name: &str) {
        let link = self.link(name);
        if let Some(mut record) = link.take_if(|record| record.owned.is_none() && record.kept.len() == 0) {
            *link = record.next.take();
        }
    }
}

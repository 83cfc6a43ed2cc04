//! The monitor's record of each cache that it has made, or keeps objects of.

use core::iter;

use flagstone_slab::{AllocError, AllocFlags, Name};

use super::kept::Kept;
use crate::memory::heaps::{Cache, CacheBox, KmemCache, TypedCache};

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
    pub fn new(cache: &'static TypedCache<Record>) -> Self {
        Self { cache, buckets: [const { None }; _] }
    }

    fn link(&mut self, name: &str) -> &mut Link {
        let bucket = &mut self.buckets[crc32fast::hash(name.as_bytes()) as usize % BUCKETS];
        search(bucket, |record| record.name == name)
    }

    pub fn get(&mut self, name: &str) -> Option<&mut Record> {
        self.link(name).as_deref_mut()
    }

    /// The names of the caches that the monitor made, and that were merged into others.
    pub fn aliases(&self) -> impl Iterator<Item = Name> {
        let chains =
            self.buckets.iter().map(|first| iter::successors(first.as_deref(), |record| record.next.as_deref()));
        let is_alias =
            |record: &&Record| record.owned.as_ref().is_some_and(|cache| KmemCache::name(cache) != record.name);
        chains.flatten().filter(is_alias).map(|record| record.name)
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

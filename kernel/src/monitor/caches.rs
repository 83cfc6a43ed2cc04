//! The commands on named caches, and the monitor's record of each.

use core::mem::MaybeUninit;

use flagstone_boot::println;
use flagstone_slab::{AllocError, AllocFlags, CacheFlags, Error, Name, Refused, Spec};
use spin::Once;

use super::kept::Kept;
use super::{Monitor, Outcome, fail};
use crate::memory::{self, Cache, CacheBox, CacheRef, HEAP, TypedCache};

/// A cache that the monitor made, or one of the kernel's whose objects it keeps.
pub struct Record {
    name: Name,
    owned: Option<Cache>,
    pub kept: Kept,
    next: Option<CacheBox<Record>>,
}

/// The records, the newest first.
pub struct Caches {
    records: &'static TypedCache<Record>,
    first: Option<CacheBox<Record>>,
}

/// What `create … ctor` attaches.
pub fn constructor(object: &mut [MaybeUninit<u8>]) {
    object.fill(MaybeUninit::new(0xc0));
}

pub fn find(name: &str) -> Outcome<CacheRef> {
    HEAP.find(name).ok_or_else(|| format_args!("there is no cache called '{name}'").into())
}

impl Record {
    pub fn cache(&self) -> Outcome<CacheRef> {
        find(&self.name)
    }
}

impl Caches {
    pub fn new() -> Result<Self, Error> {
        static RECORDS: Once<TypedCache<Record>> = Once::new();
        let records = RECORDS.try_call_once(|| TypedCache::new(&HEAP, "monitor_cache", CacheFlags::NO_MERGE))?;
        Ok(Self { records, first: None })
    }

    /// The link that leads to the first record that is `wanted`, or else the empty one at the end.
    fn link(&mut self, mut wanted: impl FnMut(&mut Record) -> bool) -> &mut Option<CacheBox<Record>> {
        let mut link = &mut self.first;
        while link.as_mut().is_some_and(|record| !wanted(record)) {
            link = &mut link.as_mut().expect("it was there a moment ago").next;
        }
        link
    }

    fn get(&mut self, name: &str) -> Option<&mut Record> {
        self.link(|record| *record.name == *name).as_deref_mut()
    }

    /// The record that keeps an object.
    pub fn keeper(&mut self, address: usize) -> Option<&mut Record> {
        self.link(|record| record.kept.contains(address)).as_deref_mut()
    }

    fn add(&mut self, name: Name, owned: Option<Cache>) -> Result<(), AllocError> {
        let record = Record { name, owned, kept: Kept::default(), next: None };
        let mut record = self.records.alloc(record, AllocFlags::KERNEL)?;
        record.next = self.first.take();
        self.first = Some(record);
        Ok(())
    }

    /// Drops a record that has nothing left to remember.
    pub fn tidy(&mut self) {
        let link = self.link(|record| record.owned.is_none() && record.kept.len() == 0);
        *link = link.take().and_then(|mut record| record.next.take());
    }

    pub fn create(&mut self, name: &str, spec: Spec) -> Outcome {
        if name == "all" {
            fail!("'all' cannot be a cache's name, since shrink gives it a meaning");
        }
        let cache = HEAP
            .create(spec)
            .map_err(|error| -> super::Failure { format_args!("cannot create '{name}': {error}").into() })?;
        let merged = Some(memory::KmemCache::name(&cache)).filter(|other| **other != *name);
        self.add(cache.name(), Some(cache))?;
        merged.inspect(|other| println!("merged={other}"));
        Ok(())
    }

    pub fn destroy(&mut self, name: &str) -> Outcome {
        let shared = find(name)?.info().refcount > 1;
        let Some(record) = self.get(name).filter(|record| record.owned.is_some()) else {
            fail!("'{name}' is the kernel's own, and cannot be destroyed");
        };
        // The heap cannot tell one alias's objects from another's, but the monitor can.
        if shared && record.kept.len() > 0 {
            println!("BUG {name}: objects-remaining\n  {} objects are still live", record.kept.len());
            fail!("{}", Error::InUse(record.kept.len()));
        }
        if let Some(Err(Refused { value: cache, error })) = record.owned.take().map(Cache::destroy) {
            record.owned = Some(cache);
            fail!("{error}");
        }
        // Whatever is still kept was set aside, and has gone with the cache.
        while record.kept.pop(true).is_some() {}
        self.tidy();
        Ok(())
    }
}

impl Monitor {
    pub(super) fn alloc(&mut self, name: &str, count: usize, flags: AllocFlags, node: Option<usize>) -> Outcome {
        let cache = find(name)?;
        if self.caches.get(name).is_none() {
            self.caches.add(cache.name(), None)?;
        }
        let Some(Record { kept, .. }) = self.caches.get(name) else { fail!("'{name}' has changed its name") };
        let (mut allocated, mut last) = (0, None);
        let outcome = (0..count).try_for_each(|_| {
            // The list may dip into the reserve, so that it is the cache that runs out first.
            if !kept.make_room() {
                return Err(AllocError::OutOfMemory);
            }
            let object = self.explainer.watch("alloc", || match node {
                Some(node) => cache.alloc_node(flags, node),
                None => cache.alloc(flags),
            });
            kept.push(object.ok());
            (last, allocated) = (Some(object?), allocated + 1);
            Ok::<_, AllocError>(())
        });
        self.caches.tidy();
        self.explainer.flush();
        match last.zip(last.and_then(memory::node_of)) {
            Some((object, node)) => println!("allocated={allocated} addr={object:p} node={node}"),
            None => println!("allocated=0"),
        }
        self.last = last.map(|object| object.addr().get()).or(self.last);
        Ok(outcome?)
    }

    pub(super) fn free(&mut self, name: &str, count: Option<usize>, oldest: bool) -> Outcome {
        let (cache, mut nothing) = (find(name)?, Kept::default());
        let kept = self.caches.get(name).map_or(&mut nothing, |record| &mut record.kept);
        let count = count.unwrap_or(kept.len());
        if count > kept.len() {
            fail!("the monitor keeps only {} objects of '{name}'", kept.len());
        }
        for object in (0..count).map_while(|_| kept.pop(oldest)) {
            // SAFETY: kept objects are live: `kfree` takes those that it frees off the list.
            self.explainer.watch("free", || unsafe { cache.free(object) });
        }
        self.caches.tidy();
        self.explainer.flush();
        println!("freed={count}");
        Ok(())
    }
}

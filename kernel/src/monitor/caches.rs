//! The commands on named caches.

use core::mem::MaybeUninit;

use flagstone_boot::println;
use flagstone_slab::{AllocError, AllocFlags, Error, Refused, Spec};

use super::kept::Kept;
use super::records::Record;
use super::{Monitor, shortage};
use crate::input::command::Order;
use crate::memory::explain;
use crate::memory::heaps::{self, Cache, CacheRef, KmemCache};
use crate::memory::pages;
use crate::outcome::{Outcome, fail};

/// What `create … ctor` attaches.
pub fn constructor(object: &mut [MaybeUninit<u8>]) {
    object.fill(MaybeUninit::new(0xc0));
}

pub fn find(name: &str) -> Outcome<CacheRef> {
    heaps::heap().find(name).ok_or_else(|| format_args!("there is no cache called '{name}'").into())
}

impl Monitor {
    pub(super) fn create(&mut self, name: &str, spec: Spec) -> Outcome {
        if name == "all" {
            fail!("'all' cannot be a cache's name, since shrink gives it a meaning");
        }
        let cache = match heaps::heap().create(spec) {
            Ok(cache) => cache,
            Err(Error::Alloc(error)) => {
                fail!("cannot create '{name}': {}", shortage::explain(error, AllocFlags::KERNEL))
            }
            Err(error) => fail!("cannot create '{name}': {error}"),
        };
        let merged = Some(KmemCache::name(&cache)).filter(|other| **other != *name);
        self.records.add(cache.name(), Some(cache))?;
        merged.inspect(|other| println!("merged={other}"));
        Ok(())
    }

    pub(super) fn destroy(&mut self, name: &str) -> Outcome {
        let shared = find(name)?.info().refcount > 1;
        let Some(record) = self.records.get(name).filter(|record| record.owned.is_some()) else {
            fail!("'{name}' is the kernel's own, and cannot be destroyed");
        };
        // The heap cannot tell one alias's objects from another's, but the monitor can.
        if shared && record.kept.len() > 0 {
            println!("BUG {name}: objects-remaining\n  {} objects are still live", record.kept.len());
            fail!("{}", Error::InUse(record.kept.len()));
        }
        let destroy = || record.owned.take().map(Cache::destroy);
        if let Some(Err(Refused { value: cache, error })) = explain::tell("destroy", destroy) {
            record.owned = Some(cache);
            fail!("{error}");
        }
        // Whatever is still kept was set aside, and has gone with the cache.
        while record.kept.pop_newest().is_some() {}
        self.records.tidy(name);
        Ok(())
    }

    pub(super) fn alloc(&mut self, name: &str, count: usize, flags: AllocFlags, node: Option<usize>) -> Outcome {
        let cache = find(name)?;
        if self.records.get(name).is_none() {
            self.records.add(cache.name(), None)?;
        }
        let Some(Record { kept, .. }) = self.records.get(name) else { fail!("'{name}' has changed its name") };
        let (mut allocated, mut last) = (0, None);
        let outcome = (0..count).try_for_each(|_| {
            // The list may dip into the reserve, so that it is the cache that runs out first.
            if !kept.make_room() {
                return Err(AllocError::OutOfMemory);
            }
            let object = explain::watch("alloc", || match node {
                Some(node) => cache.alloc_node(flags, node),
                None => cache.alloc(flags),
            });
            kept.push(object.ok());
            (last, allocated) = (Some(object?), allocated + 1);
            Ok::<_, AllocError>(())
        });
        self.records.tidy(name);
        explain::flush();
        match last.zip(last.and_then(pages::node_of)) {
            Some((object, node)) => println!("allocated={allocated} addr={object:p} node={node}"),
            None => println!("allocated=0"),
        }
        outcome.map_err(|error| shortage::explain(error, flags))?;
        if let Some(object) = last {
            self.addresses.last = Some(object.addr().get());
            self.last_keeper = self.records.get(name).map(|record| record.name);
        }
        Ok(())
    }

    pub(super) fn free(&mut self, name: &str, count: Option<usize>, order: Order) -> Outcome {
        let (cache, mut nothing) = (find(name)?, Kept::default());
        let kept = self.records.get(name).map_or(&mut nothing, |record| &mut record.kept);
        let most = match order {
            Order::Newest | Order::Random(_) => kept.len(),
            Order::Every(step) => kept.len().div_ceil(step.get()),
        };
        let count = count.unwrap_or(most);
        if count > kept.len() {
            fail!("the monitor keeps only {} objects of '{name}'", kept.len());
        } else if count > most {
            fail!("the monitor keeps {} objects of '{name}', of which that step reaches only {most}", kept.len());
        }
        // SAFETY: kept objects are live: `kfree` takes those that it frees off the list.
        let free = |object| explain::watch("free", || unsafe { cache.free(object) });
        match order {
            Order::Newest => (0..count).map_while(|_| kept.pop_newest()).for_each(free),
            Order::Every(step) => kept.take_every(step.get(), count, free),
            Order::Random(seed) => kept.take_random(seed, count, free),
        }
        self.records.tidy(name);
        explain::flush();
        println!("freed={count}");
        Ok(())
    }
}

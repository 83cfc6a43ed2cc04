//! The accounting groups that the monitor has made. They last for good, as their charges may.

use core::{iter, ptr};

use arrayvec::ArrayString;
use flagstone_boot::println;
use flagstone_slab::{AllocFlags, Cpus, Group};

use crate::memory::heaps::{CacheBox, TypedCache};
use crate::memory::platform::{self, Hardware};
use crate::outcome::{Outcome, fail};

pub struct Named {
    name: ArrayString<32>,
    group: Group,
    older: Option<&'static Named>,
}

pub struct Groups {
    cache: &'static TypedCache<Named>,
    newest: Option<&'static Named>,
}

impl Named {
    fn print(&self) {
        let Self { name, group, .. } = self;
        let current = u8::from(Hardware.current_group().is_some_and(|current| ptr::eq(current, group)));
        println!(
            "group={name} limit={} usage={} peak={} current={current}",
            group.limit(),
            group.usage(),
            group.peak()
        );
    }
}

impl Groups {
    pub fn new(cache: &'static TypedCache<Named>) -> Self {
        Self { cache, newest: None }
    }

    fn all(&self) -> impl Iterator<Item = &'static Named> {
        iter::successors(self.newest, |named| named.older)
    }

    pub fn list(&self) {
        println!("groups={}", self.all().count());
        self.all().for_each(Named::print);
    }

    pub fn select(&mut self, name: Option<&str>, limit: Option<usize>) -> Outcome {
        let Some(name) = name else {
            platform::select_group(None);
            return Ok(());
        };
        let existing = self.all().find(|named| named.name == *name);
        let named = match (existing, limit) {
            (Some(named), _) => named,
            (None, Some(limit)) => self.create(name, limit)?,
            (None, None) => fail!("there is no group called '{name}'; give a limit to make it"),
        };
        limit.inspect(|&limit| named.group.set_limit(limit));
        platform::select_group(Some(&named.group));
        named.print();
        Ok(())
    }

    fn create(&mut self, name: &str, limit: usize) -> Outcome<&'static Named> {
        let name = ArrayString::from(name).map_err(|_| "a group's name has at most 32 bytes")?;
        let named = Named { name, group: Group::new(limit), older: self.newest };
        let named = CacheBox::leak(self.cache.alloc(named, AllocFlags::KERNEL)?);
        Ok(*self.newest.insert(named))
    }
}

//! The table of those who give memory back when the heap runs out.

#![deny(unsafe_code)]

use core::any::TypeId;
use core::{mem, ptr};

use crate::api::error::Error;
use crate::api::platform::Platform;
use crate::api::shrinker::{ShrinkRequest, Shrinker};
use crate::raw::lock::Lock;
use crate::raw::machine::Machine;

const MAX_SHRINKERS: usize = 16;

#[derive(Clone, Copy)]
struct Entry {
    /// Its type is asked for beforehand, since none of its code may run under the lock.
    shrinker: Option<(&'static dyn Shrinker, TypeId)>,
    is_running: bool,
}

pub(crate) struct Shrinkers(Lock<[Entry; MAX_SHRINKERS]>);

impl Shrinkers {
    pub(super) const fn new() -> Self {
        Self(Lock::new([Entry { shrinker: None, is_running: false }; _]))
    }

    pub(crate) fn add<P: Platform>(&self, machine: &Machine<P>, shrinker: &'static dyn Shrinker) -> Result<(), Error> {
        let type_id = shrinker.shrinker_type();
        machine.locked(&self.0, |table| {
            let vacant = table.iter_mut().find(|entry| entry.shrinker.is_none() && !entry.is_running);
            vacant.ok_or(Error::TooManyShrinkers)?.shrinker = Some((shrinker, type_id));
            Ok(())
        })
    }

    pub(crate) fn remove<P: Platform>(&self, machine: &Machine<P>, shrinker: &'static dyn Shrinker) {
        let type_id = shrinker.shrinker_type();
        machine.locked(&self.0, |table| {
            for entry in table {
                entry.shrinker.take_if(|&mut (other, its_type)| ptr::addr_eq(other, shrinker) && its_type == type_id);
            }
        });
    }

    /// Calls each shrinker that is not running already, and returns how many objects they freed.
    pub(super) fn call_each<P: Platform>(&self, machine: &Machine<P>, request: ShrinkRequest) -> usize {
        let call = |n: usize| {
            let (shrinker, _) = machine
                .locked(&self.0, |table| table[n].shrinker.filter(|_| !mem::replace(&mut table[n].is_running, true)))?;
            scopeguard::defer!(machine.locked(&self.0, |table| table[n].is_running = false));
            Some(shrinker.shrink(request))
        };
        (0..MAX_SHRINKERS).filter_map(call).fold(0, usize::saturating_add)
    }
}

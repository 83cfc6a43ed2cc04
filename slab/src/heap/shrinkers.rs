//! The table of those who give memory back when the heap runs out.

use core::{mem, ptr};

use super::Heap;
use crate::api::error::Error;
use crate::api::platform::Platform;
use crate::api::shrinker::{ShrinkRequest, Shrinker};
use crate::backend::contract::Backend;
use crate::raw::cell::OnDrop;
use crate::raw::lock::Lock;

const MAX_SHRINKERS: usize = 16;

#[derive(Clone, Copy)]
struct Registered {
    shrinker: Option<&'static dyn Shrinker>,
    running: bool,
}

pub(super) struct Shrinkers(Lock<[Registered; MAX_SHRINKERS]>);

impl Shrinkers {
    pub(super) const fn new() -> Self {
        Self(Lock::new([Registered { shrinker: None, running: false }; _]))
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Adds a shrinker, which requests that may wait call before they fail. There is room for 16.
    pub fn register_shrinker(&self, shrinker: &'static dyn Shrinker) -> Result<(), Error> {
        self.machine.locked(&self.shrinkers.0, |table| {
            let vacant = table.iter_mut().find(|entry| entry.shrinker.is_none() && !entry.running);
            vacant.ok_or(Error::TooManyShrinkers)?.shrinker = Some(shrinker);
            Ok(())
        })
    }

    /// Removes a shrinker. A call that has already begun runs to its end.
    pub fn unregister_shrinker(&self, shrinker: &'static dyn Shrinker) {
        let is_it = |other: &mut &'static dyn Shrinker| {
            ptr::addr_eq(*other, shrinker) && other.shrinker_type() == shrinker.shrinker_type()
        };
        self.machine
            .locked(&self.shrinkers.0, |table| table.iter_mut().for_each(|entry| _ = entry.shrinker.take_if(is_it)));
    }

    /// Calls each shrinker that is not running already, and returns how many objects they freed.
    pub(super) fn call_shrinkers(&self, request: ShrinkRequest) -> usize {
        let call = |n: usize| {
            let shrinker = self.machine.locked(&self.shrinkers.0, |table| {
                table[n].shrinker.filter(|_| !mem::replace(&mut table[n].running, true))
            })?;
            let _done = OnDrop(|| self.machine.locked(&self.shrinkers.0, |table| table[n].running = false));
            Some(shrinker.shrink(request))
        };
        (0..MAX_SHRINKERS).filter_map(call).fold(0, usize::saturating_add)
    }
}

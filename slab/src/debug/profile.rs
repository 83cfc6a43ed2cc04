//! The sampled objects that are still live, from which it is estimated who holds the memory.
//!
//! They are kept in a hash table by their addresses. Most of its buckets are empty, so nearly every free
//! learns from one load, and with no lock, that its object was not sampled.

use core::iter;

use super::header::PackedOrigin;
use super::table::Table;
use crate::api::error::AllocError;
use crate::api::platform::Platform;
use crate::raw::cell::Link;
use crate::raw::lock::Lock;
use crate::raw::machine::Machine;

/// The buckets take no more than this share of the memory, and a page at least.
const LARGEST_SHARE: usize = 1024;

/// A sampled object.
pub(crate) struct Sample {
    pub(crate) object: usize,
    /// The address of its cache, or 0 for a large block.
    pub(crate) cache: usize,
    pub(crate) size: usize,
    /// How many bytes it stands for, its own and those of objects that were not sampled.
    pub(crate) weight: usize,
    pub(crate) origin: PackedOrigin,
    /// The heap's mark when it was allocated.
    pub(crate) mark: u16,
    pub(crate) next: Link<Self>,
}

pub(crate) struct Profile {
    /// Invariant: there is a power of two of them.
    pub(crate) buckets: Table<Link<Sample>>,
    /// No link is changed or followed without it, so a sample that has been removed may be freed.
    lock: Lock<()>,
}

fn chain(bucket: &Link<Sample>) -> impl Iterator<Item = &'static Sample> {
    iter::successors(bucket.get(), |sample| sample.next.get())
}

impl Profile {
    /// It has a bucket for each sample that a full machine would have. With a period of 0 it stays empty.
    pub(crate) fn new<P: Platform>(machine: &Machine<P>, period: usize) -> Result<Self, AllocError> {
        let memory = machine.pages_in_all().saturating_mul(P::PAGE_SIZE);
        let wanted = memory.checked_div(period).unwrap_or(0).saturating_mul(size_of::<usize>());
        let bytes = wanted.min(memory / LARGEST_SHARE).max(P::PAGE_SIZE).next_power_of_two();
        Ok(Self { buckets: Table::new(machine, bytes / size_of::<usize>(), |_| Link::none())?, lock: Lock::new(()) })
    }

    #[inline(always)]
    fn bucket(&self, object: usize) -> &Link<Sample> {
        // Objects have the same few offsets in every page, so the page's number is mixed in.
        let hash = (object ^ object >> 9) / size_of::<Link<Sample>>();
        // SAFETY: the number of buckets is a power of two.
        unsafe { self.buckets.get_unchecked(hash & (self.buckets.len() - 1)) }
    }

    /// If this is false, an object that the caller holds was not sampled.
    #[inline(always)]
    pub(crate) fn may_have(&self, object: usize) -> bool {
        !self.bucket(object).is_none()
    }

    pub(crate) fn insert<P: Platform>(&self, machine: &Machine<P>, sample: &'static Sample) {
        let bucket = self.bucket(sample.object);
        machine.locked(&self.lock, |()| {
            sample.next.set(bucket.get());
            bucket.set(Some(sample));
        });
    }

    /// Takes an object's sample out, if it has one.
    pub(crate) fn remove<P: Platform>(&self, machine: &Machine<P>, object: usize) -> Option<&'static Sample> {
        machine.locked(&self.lock, |()| {
            let mut link = self.bucket(object);
            while link.get()?.object != object {
                link = &link.get()?.next;
            }
            link.get().inspect(|sample| link.set(sample.next.get()))
        })
    }

    /// Shows `f` every sample. The lock is held for one bucket at a time.
    pub(crate) fn each<P: Platform>(&self, machine: &Machine<P>, mut f: impl FnMut(&Sample)) {
        for bucket in self.buckets.iter().filter(|bucket| !bucket.is_none()) {
            machine.locked(&self.lock, |()| chain(bucket).for_each(&mut f));
        }
    }

    /// Takes out each sample that is left.
    pub(crate) fn drain<P: Platform>(&self, machine: &Machine<P>) -> impl Iterator<Item = &'static Sample> {
        self.buckets.iter().filter(|bucket| !bucket.is_none()).flat_map(move |bucket| {
            let pop = |(): &mut ()| bucket.get().inspect(|first| bucket.set(first.next.get()));
            iter::from_fn(move || machine.locked(&self.lock, pop))
        })
    }
}

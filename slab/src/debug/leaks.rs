//! Counting live objects by who allocated them, with no memory to count in.

#![deny(unsafe_code)]

use arrayvec::ArrayVec;

use super::header::PackedOrigin;
use super::profile::Sample;
use crate::api::config::Observer;
use crate::api::info::Leak;
use crate::api::site::Origin;
use crate::api::spec::Name;

/// How many parts an object is counted in.
const PARTS: u64 = 256;

struct Count {
    origin: PackedOrigin,
    /// In [parts](PARTS), since a sample seldom stands for a whole number of them.
    objects: u64,
    bytes: usize,
    samples: usize,
}

/// Counts for the sites that come first after `after`.
pub(crate) struct Tally {
    after: PackedOrigin,
    counts: ArrayVec<Count, 32>,
}

impl Tally {
    /// Tells `tell` what `walk` adds up, site by site. A walk holds locks and cannot allocate, so if
    /// there are more sites than fit, it is made again. The heap's own objects are left out.
    pub(crate) fn run(
        cache: Name,
        observer: &'static dyn Observer,
        walk: &dyn Fn(&mut Self),
        tell: &mut dyn FnMut(Leak),
    ) {
        let mut next = Some(PackedOrigin::new(Origin::Heap));
        while let Some(after) = next {
            let mut tally = Self { after, counts: ArrayVec::new() };
            walk(&mut tally);
            next = tally.counts.last().filter(|_| tally.counts.is_full()).map(|count| count.origin);
            for Count { origin, objects, bytes, samples } in tally.counts {
                let objects = (objects.saturating_add(PARTS / 2) / PARTS).max(1) as usize;
                let samples = (samples > 0).then_some(samples);
                origin.site(observer).into_iter().for_each(|site| tell(Leak { site, cache, objects, bytes, samples }));
            }
        }
    }

    pub(crate) fn add(&mut self, origin: PackedOrigin, bytes: usize) {
        self.add_count(Count { origin, objects: PARTS, bytes, samples: 0 });
    }

    /// Adds all the objects that a sample stands for.
    pub(crate) fn add_sample(&mut self, &Sample { origin, size, weight, .. }: &Sample) {
        let objects = (weight as u64).saturating_mul(PARTS) / size as u64;
        self.add_count(Count { origin, objects, bytes: weight, samples: 1 });
    }

    fn add_count(&mut self, more: Count) {
        if more.origin <= self.after {
            return;
        }
        match self.counts.binary_search_by_key(&more.origin, |count| count.origin) {
            Ok(n) => {
                let count = &mut self.counts[n];
                count.objects = count.objects.saturating_add(more.objects);
                count.bytes = count.bytes.saturating_add(more.bytes);
                count.samples += more.samples;
            }
            Err(n) if n < self.counts.capacity() => {
                self.counts.truncate(self.counts.capacity() - 1);
                self.counts.insert(n, more);
            }
            Err(_) => {}
        }
    }
}

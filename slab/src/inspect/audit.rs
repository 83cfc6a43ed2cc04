//! Going through every object of the checked caches: for damage, and for leaks.

use core::sync::atomic::Ordering::Relaxed;

use crate::api::error::Error;
use crate::api::flags::CacheFlags;
use crate::api::info::{Leak, Mark};
use crate::api::platform::Platform;
use crate::api::site::Origin;
use crate::api::spec::Name;
use crate::backend::classes::sizes_called;
use crate::debug::header::Life;
use crate::debug::leaks::Tally;
use crate::heap::reports::Audience;
use crate::heap::state::{AnyCache, AnyHeap, Inspector};

impl<P: Platform> AnyHeap<P> {
    pub(crate) fn validate(&self, inspector: Inspector<P>) -> Result<usize, Error> {
        let all = self.machine.all_cpus()?;
        let _look = self.machine.look();
        let mut bugs = 0;
        for cache in self.caches() {
            if let Err(fault) = inspector(&cache).validate(cache.context(), all) {
                self.report(cache.write_up_fault(fault), Audience::CallerToo);
                bugs += 1;
            }
            bugs += cache.validate_objects();
        }
        Ok(bugs + self.validate_large() + self.validate_guarded())
    }

    pub(crate) fn next_mark(&self) -> Mark {
        let next = |mark: u32| u16::try_from(mark + 1).ok().map(u32::from);
        Mark(self.mark.fetch_update(Relaxed, Relaxed, next).map_or(u16::MAX, |before| before as u16 + 1))
    }

    pub(crate) fn leaks(&self, since: Mark, tell: &mut dyn FnMut(Leak)) -> Result<(), Error> {
        self.machine.all_cpus()?;
        let observer = self.config().observer;
        // A sample names its cache by address, and a large block has none.
        let add_samples = |tally: &mut Tally, cache: usize| {
            let Some(sampling) = self.sampling.get() else { return };
            sampling.profile.each(&self.machine, |sample| {
                if sample.cache == cache && sample.mark >= since.0 {
                    tally.add_sample(sample);
                }
            });
        };
        for cache in self.caches() {
            let walk = |tally: &mut Tally| {
                if !cache.flags().contains(CacheFlags::STORE_USER) {
                    return add_samples(tally, cache.address());
                }
                cache.find_object::<()>(None, |object| {
                    let header = object.header();
                    if header.state.life == Life::Live && header.state.mark >= since.0 {
                        tally.add(header.allocated.origin, object.granted(header.state));
                    }
                    None
                });
                for occupant in cache.guarded_objects().filter(|it| it.header.state.mark >= since.0) {
                    tally.add(occupant.header.allocated.origin, occupant.size());
                }
            };
            Tally::run(cache.name(), observer, &walk, tell);
        }
        let walk = |tally: &mut Tally| {
            add_samples(tally, 0);
            self.large.each_site(&self.machine, None, |block, origin, mark| {
                if mark >= since.0 {
                    tally.add(origin, block.size::<P>());
                }
            });
        };
        Tally::run(Name::kmalloc(), observer, &walk, tell);
        Ok(())
    }

    pub(crate) fn unmatched_debug_names(&self) -> impl Iterator<Item = &'static str> {
        let means_class = |pattern| {
            let prefixes =
                ["", "dma-"].into_iter().filter(|prefix| prefix.is_empty() || self.machine.platform.has_dma_zone());
            prefixes
                .flat_map(|prefix| sizes_called(prefix, pattern))
                .any(|sizes| self.class_of(*sizes.start()).is_some())
        };
        let means_cache = |pattern| {
            self.caches().any(|cache| (0..).map_while(|n| cache.nth_name(n)).any(|name| name.matches(pattern)))
        };
        let checked = self.config().debug_rules.iter().map(|&(patterns, _)| patterns);
        let patterns = checked.chain(self.config().guard.map(|guard| guard.caches)).flat_map(|list| list.split(','));
        patterns.filter(move |pattern| !pattern.is_empty() && !means_class(pattern) && !means_cache(pattern))
    }
}

impl<P: Platform> AnyCache<P> {
    /// Reports and condemns each damaged object, and returns how many there were. A report is made
    /// with no lock held, so the walk breaks off for each, and is taken up again at that slab.
    fn validate_objects(&self) -> usize {
        let mut reported = 0;
        let mut from = None;
        loop {
            match self.find_object(from, |object| object.validate()) {
                Some(finding) => {
                    from = Some(finding.object());
                    self.heap.report(self.write_up(finding, Origin::Heap), Audience::CallerToo);
                    reported += 1;
                }
                None if from.take().is_some() => {}
                None => return reported,
            }
        }
    }
}

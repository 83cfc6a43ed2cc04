//! Looking for memory ever further afield: other nodes, the reserve, and what can be freed.

use core::cmp::Reverse;
use core::fmt;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use arrayvec::ArrayVec;

use crate::alloc::Request;
use crate::event::Event;
use crate::heap::Reach;
use crate::page::Source;
use crate::spec::Name;
use crate::sync::{Lock, Undo};
use crate::{AllocError, AllocFlags, Backend, Error, Heap, Platform};

const MAX_SHRINKERS: usize = 16;

/// How many times the shrinkers are called for one request, while they still free something.
const SHRINK_ROUNDS: usize = 16;

const WARN_EVERY: Duration = Duration::from_secs(5);

/// Something that holds objects it can do without, such as a cache of file names.
///
/// It is called inside any allocation that may wait, those of `Box` and `Vec` included, with
/// whatever locks their caller holds. So it should only *try* its own.
pub trait Shrinker: Sync {
    /// Frees some objects, and returns how many. No lock of the heap is held, and the shrinker
    /// is not called again until it returns. While it frees any and the request still fails, it is
    /// asked again, for twice as much, up to 16 times in all.
    fn shrink(&self, request: ShrinkRequest) -> usize;

    /// Tells apart two shrinkers at one address: empty ones, or a struct and its first field.
    #[doc(hidden)]
    fn shrinker_type(&self) -> core::any::TypeId
    where
        Self: 'static,
    {
        core::any::TypeId::of::<Self>()
    }
}

/// What a [`Shrinker`] is asked for.
#[doc(alias = "shrink_control")]
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ShrinkRequest {
    /// About how many bytes to free.
    pub bytes: usize,
    /// The node on which they would help most.
    pub node: usize,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    shrinker: Option<&'static dyn Shrinker>,
    running: bool,
}

pub(crate) struct Reclaim {
    shrinkers: Lock<[Slot; MAX_SHRINKERS]>,
    /// When the next warning may be given, in nanoseconds.
    next_warning: AtomicU64,
}

impl Reclaim {
    pub(crate) const fn new() -> Self {
        let shrinkers = Lock::new([Slot { shrinker: None, running: false }; MAX_SHRINKERS]);
        Self { shrinkers, next_warning: AtomicU64::new(0) }
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Adds a shrinker, which requests that may wait call before they fail. There is room for 16.
    pub fn register_shrinker(&self, shrinker: &'static dyn Shrinker) -> Result<(), Error> {
        self.locked(&self.reclaim.shrinkers, |slots| {
            let slot = slots.iter_mut().find(|slot| slot.shrinker.is_none() && !slot.running);
            slot.map(|slot| slot.shrinker = Some(shrinker)).ok_or(Error::TooManyShrinkers)
        })
    }

    /// Removes a shrinker. A call that has already begun runs to its end.
    pub fn unregister_shrinker(&self, shrinker: &'static dyn Shrinker) {
        self.locked(&self.reclaim.shrinkers, |slots| {
            for slot in slots {
                slot.shrinker.take_if(|other| {
                    core::ptr::addr_eq(*other, shrinker) && other.shrinker_type() == shrinker.shrinker_type()
                });
            }
        });
    }

    /// [Shrinks](crate::KmemCache::shrink) every cache. It calls no [`Shrinker`].
    pub fn shrink(&self) -> Result<(), Error> {
        self.reach().map(|reach| self.shrink_all(reach))
    }

    /// The calling CPU's part of a round of SLAB's reaping. Call it on each CPU every 2 seconds,
    /// outside interrupt handlers, with the time since boot.
    #[doc(alias = "cache_reap")]
    pub fn reap(&self, now: Duration) -> Result<(), Error> {
        self.caches().try_for_each(|cache| B::reap(&cache, now))
    }

    /// Newest first, so that what a cache gives back to kmalloc is released in the same pass.
    fn shrink_all(&self, reach: Reach) {
        self.caches().for_each(|cache| B::shrink(&cache, reach));
    }

    /// Tries `attempt` on each source that the request allows, from the best on.
    #[inline]
    pub(crate) fn search(
        &self,
        request: &Request,
        attempt: impl Fn(Source) -> Option<usize>,
    ) -> Result<usize, AllocError> {
        let topology = self.topology();
        let node = match request.node {
            None => self.local_node(),
            Some(node) if node >= topology.nodes => return Err(AllocError::BadNode),
            Some(node) if request.flags.contains(AllocFlags::THISNODE) => node,
            Some(node) => topology.home(node),
        };
        attempt(Source { node, reserve: false }).map_or_else(|| self.search_further(request, node, &attempt), Ok)
    }

    #[doc(alias = "fallback_alloc")]
    #[cold]
    #[inline(never)]
    fn search_further(
        &self,
        request: &Request,
        first: usize,
        attempt: &dyn Fn(Source) -> Option<usize>,
    ) -> Result<usize, AllocError> {
        let flags = request.flags;
        let others = || {
            let nodes = self.topology().around(request.node.unwrap_or(first));
            nodes.filter(move |&node| node != first && !flags.contains(AllocFlags::THISNODE))
        };
        let everywhere =
            |reserve| [first].into_iter().chain(others()).find_map(|node| attempt(Source { node, reserve }));

        let mut found = others().find_map(|node| attempt(Source { node, reserve: false }));
        if flags.intersects(AllocFlags::ATOMIC | AllocFlags::MEMALLOC) {
            found = found.or_else(|| {
                self.trace(Event::Phrase("turned to the reserve"));
                everywhere(true)
            });
        } else if flags.contains(AllocFlags::KERNEL)
            && self.state() >= crate::SlabState::Up
            && let Ok(reach) = self.reach()
        {
            let bytes = request.size.max(P::PAGE_SIZE);
            for round in 0..=SHRINK_ROUNDS {
                // The first round asks no shrinker, and the second asks for a page at least.
                let wanted = || ShrinkRequest { bytes: bytes.saturating_mul(1 << (round - 1)), node: first };
                if found.is_some() || round > 0 && self.call_shrinkers(wanted()) == 0 {
                    break;
                }
                self.trace(Event::Phrase("shrank every cache"));
                self.shrink_all(reach);
                found = everywhere(false);
            }
        }
        found.ok_or_else(|| self.warn_out_of_memory(request))
    }

    /// Returns how many objects they freed.
    fn call_shrinkers(&self, request: ShrinkRequest) -> usize {
        let shrinkers = &self.reclaim.shrinkers;
        let call = |n: usize| {
            let shrinker = self.locked(shrinkers, |slots| {
                slots[n].shrinker.filter(|_| !core::mem::replace(&mut slots[n].running, true))
            })?;
            let _done = Undo(|| self.locked(shrinkers, |slots| slots[n].running = false));
            Some(shrinker.shrink(request))
        };
        (0..MAX_SHRINKERS).filter_map(call).fold(0, usize::saturating_add)
    }

    #[doc(alias = "slab_out_of_memory")]
    fn warn_out_of_memory(&self, request: &Request) -> AllocError {
        let now = self.config().observer.now();
        let due = |next| (now.as_nanos() as u64 >= next).then_some(now.saturating_add(WARN_EVERY).as_nanos() as u64);
        // A request without flags expects to fail, and the heap's own are part of another.
        if request.flags.for_metadata() != AllocFlags::NOWAIT
            && !matches!(request.origin, crate::debug::Origin::Heap)
            && self.reclaim.next_warning.fetch_update(Relaxed, Relaxed, due).is_ok()
        {
            let mut largest = ArrayVec::<(Reverse<usize>, Name), 4>::new();
            for info in self.caches().map(|cache| cache.info()).filter(|info| info.pages > 0) {
                largest.push((Reverse(info.pages), info.name));
                largest.sort_unstable_by_key(|cache| cache.0);
                largest.truncate(3);
            }
            let list =
                fmt::from_fn(|f| largest.iter().try_for_each(|(pages, name)| write!(f, ", {name} has {}", pages.0)));
            log::warn!("out of memory for {} bytes: the heap holds {} pages{list}", request.size, self.pages());
        }
        AllocError::OutOfMemory
    }
}

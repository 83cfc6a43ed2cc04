//! Playing a trace on one heap, each step on its own core.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

use flagstone_boot::layout::PAGE_SIZE;
use flagstone_boot::{cpu, smp};
use flagstone_slab::{AllocError, AllocFlags, Backend, CacheFlags, Error, Spec, Statistics};

use crate::cores::{self, Mutex};
use crate::input::trace::{Action, Step, Trace};
use crate::memory::{Cache, CacheRef, Heap, KmemCache};
use crate::pattern;

/// Where the bytes that a heap holds are. The five parts add up to its pages.
#[derive(Clone, Default)]
pub struct Breakdown {
    pub pages: usize,
    pub live: usize,
    pub rounding: usize,
    pub metadata: usize,
    pub free: usize,
    pub parked: usize,
    /// Each cache's label, and its bytes of rounding, free and parked objects: the most first.
    pub waste: Vec<(String, usize)>,
}

#[derive(Clone, Copy)]
struct Object {
    address: NonNull<u8>,
    /// How many bytes were asked for, and how many more it got.
    bytes: u32,
    rounding: u32,
    /// Which of the player's `sources` it is from, or else one past them.
    source: u32,
    core: u8,
}

/// Where objects come from.
struct Source<B: Backend> {
    label: String,
    /// A cache of the trace's, unless it could not be made.
    own: Option<Cache<B>>,
    class: Option<CacheRef<B>>,
    /// Its counters before the trace began.
    before: Statistics,
    rounding: usize,
}

impl<B: Backend> Source<B> {
    fn new(label: String, own: Option<Cache<B>>, class: Option<CacheRef<B>>) -> Self {
        Self { label, own, class, before: Statistics::default(), rounding: 0 }
    }

    fn cache(&self) -> Option<&KmemCache<B>> {
        self.own.as_deref().or(self.class.as_deref())
    }

    fn statistics(&self) -> Statistics {
        self.cache().and_then(|cache| cache.info().statistics).unwrap_or_default()
    }
}

pub struct Player<'a, B: Backend> {
    heap: &'static Heap<B>,
    trace: &'a Trace,
    /// The trace's caches, and then kmalloc's from the smallest up.
    sources: Vec<Source<B>>,
    /// For each source, its objects' size and what each takes in a slab, or 0 if that varies.
    sizes: Vec<(usize, usize)>,
    objects: Vec<Option<Object>>,
    live: usize,
    large_rounding: usize,
    pub failed: usize,
    pub corrupt: usize,
    pub remote_frees: usize,
    /// The most pages that the heap has held, and after how many steps.
    pub peak: (usize, usize),
    /// For each run of `stride` steps, the most pages held and the most live bytes.
    pub samples: Vec<(usize, usize)>,
    stride: usize,
}

// SAFETY: the objects are the player's, and may be used on any core.
unsafe impl<B: Backend> Send for Player<'_, B> {}

/// How many steps one point of the chart stands for.
pub fn stride(trace: &Trace) -> usize {
    let stride = trace.steps.len().div_ceil(300).max(1);
    if stride > Trace::TIME_EVERY / 2 { stride.next_multiple_of(Trace::TIME_EVERY) } else { stride }
}

impl<'a, B: Backend> Player<'a, B> {
    pub fn new(heap: &'static Heap<B>, trace: &'a Trace) -> Result<Self, AllocError> {
        let own = trace.caches.iter().enumerate().map(|(index, cache)| {
            let name = format!("trace-{index}");
            Source::new(
                cache.label(),
                heap.create(Spec::new(&name, cache.size as usize).flags(CacheFlags::NO_MERGE)).ok(),
                None,
            )
        });
        let mut classes: Vec<_> = heap.caches().filter(|cache| cache.name().starts_with("kmalloc")).collect();
        classes.sort_unstable_by_key(|class| class.object_size());
        let classes = classes.into_iter().map(|class| Source::new(String::from(&*class.name()), None, Some(class)));
        let mut sources: Vec<_> = own.chain(classes).collect();
        sources.iter_mut().for_each(|source| source.before = source.statistics());
        // What debugging adds to a slot is metadata, not rounding.
        let size = |cache: &KmemCache<B>| {
            (cache.object_size(), if cache.flags().intersects(CacheFlags::DEBUG) { 0 } else { cache.info().size })
        };
        let sizes = sources.iter().map(|source| source.cache().map_or((0, 0), size)).collect();

        let mut objects = Vec::new();
        objects.try_reserve_exact(trace.slots).map_err(|_| AllocError::OutOfMemory)?;
        objects.resize(trace.slots, None);
        let (stride, peak) = (stride(trace), (heap.pages(), 0));
        let samples = vec![(0, 0); trace.steps.len().div_ceil(stride)];
        let [live, large_rounding, failed, corrupt, remote_frees] = [0; _];
        Ok(Self {
            heap,
            trace,
            sources,
            sizes,
            objects,
            live,
            large_rounding,
            failed,
            corrupt,
            remote_frees,
            peak,
            samples,
            stride,
        })
    }

    /// Takes some steps. The cores pass a baton, so the order is always the file's.
    pub fn play(&mut self, steps: Range<usize>) {
        let (cores, all): (Vec<_>, _) = (smp::online().collect(), &self.trace.steps[..steps.end]);
        let core_of = |index: usize| all.get(index).map(|step| cores[usize::from(step.cpu) % cores.len()]);
        let (baton, player) = (AtomicUsize::new(steps.start), Mutex::new(self));
        cores::everywhere(|| {
            loop {
                let mut next = 0;
                cpu::wait_until(|| {
                    next = baton.load(Acquire);
                    core_of(next).is_none_or(|core| core == cpu::id())
                });
                if next == all.len() {
                    return;
                }
                let mut player = player.lock();
                while core_of(next) == Some(cpu::id()) {
                    player.step(next, all[next]);
                    next += 1;
                }
                drop(player);
                baton.store(next, Release);
                cores
                    .iter()
                    .filter(|&&core| core_of(next).is_none_or(|next| next == core))
                    .for_each(|&core| smp::wake(core));
            }
        });
    }

    fn step(&mut self, index: usize, Step { slot, action, .. }: Step) {
        match action {
            Action::Alloc { cache, bytes, zero } => {
                self.objects[slot as usize] = self.alloc(cache.map(usize::from), bytes as usize, zero);
                self.failed += usize::from(self.objects[slot as usize].is_none());
            }
            Action::Free => self.free(slot as usize),
        }
        let (pages, sample) = (self.heap.pages(), &mut self.samples[index / self.stride]);
        *sample = (sample.0.max(pages), sample.1.max(self.live));
        if pages > self.peak.0 {
            self.peak = (pages, index + 1);
        }
    }

    fn rounding(&mut self, source: u32) -> &mut usize {
        self.sources.get_mut(source as usize).map_or(&mut self.large_rounding, |source| &mut source.rounding)
    }

    fn alloc(&mut self, cache: Option<usize>, bytes: usize, zero: bool) -> Option<Object> {
        let flags = if zero { AllocFlags::NOWAIT | AllocFlags::ZERO } else { AllocFlags::NOWAIT };
        let (source, address, usable) = match cache {
            Some(cache) => (cache, self.sources[cache].own.as_ref()?.alloc(flags).ok()?, self.sizes[cache].0),
            None => {
                let (block, first) = (self.heap.kmalloc(bytes, flags).ok()?, self.trace.caches.len());
                let class = first + self.sizes[first..].partition_point(|&(size, _)| size < bytes);
                // SAFETY: the block has just been allocated.
                (class, block, unsafe { self.heap.ksize(block.as_ptr()) })
            }
        };
        let taken = self.sizes.get(source).filter(|_| usable > 0).map_or(0, |&(_, slot)| slot).max(usable);
        let bytes = bytes.min(usable);
        // SAFETY: the object is new, and has that many bytes.
        unsafe {
            self.corrupt += usize::from(zero && !pattern::is_zero(address, bytes));
            pattern::fill(address, bytes);
        }
        self.live += bytes;
        *self.rounding(source as u32) += taken - bytes;
        Some(Object {
            address,
            bytes: bytes as u32,
            rounding: (taken - bytes) as u32,
            source: source as u32,
            core: cpu::id() as u8,
        })
    }

    fn free(&mut self, slot: usize) {
        let Some(Object { address, bytes, rounding, source, core }) = self.objects[slot].take() else { return };
        self.live -= bytes as usize;
        *self.rounding(source) -= rounding as usize;
        self.remote_frees += usize::from(usize::from(core) != cpu::id());
        // SAFETY: the object is live, came from there, and has left the table.
        unsafe {
            self.corrupt += usize::from(!pattern::holds(address, bytes as usize));
            match self.sources.get(source as usize).and_then(|source| source.own.as_ref()) {
                Some(cache) => cache.free(address),
                None => self.heap.kfree(address.as_ptr()),
            }
        }
    }

    pub fn free_all(&mut self) {
        (0..self.objects.len()).for_each(|slot| self.free(slot));
    }

    /// How much one of the counters has grown over all caches.
    pub fn counted(&self, counter: fn(Statistics) -> usize) -> usize {
        self.sources.iter().map(|source| counter(source.statistics()) - counter(source.before)).sum()
    }

    pub fn breakdown(&self) -> Result<Breakdown, Error> {
        let mut all = Breakdown {
            pages: self.heap.pages(),
            live: self.live,
            rounding: self.large_rounding,
            ..Breakdown::default()
        };
        all.waste.push(("kmalloc-large".into(), self.large_rounding));
        for source in &self.sources {
            let census = source.cache().map(KmemCache::census).transpose()?.unwrap_or_default();
            all.rounding += source.rounding;
            all.free += census.free_bytes;
            all.parked += census.parked_bytes;
            all.waste.push((source.label.clone(), source.rounding + census.free_bytes + census.parked_bytes));
        }
        all.metadata = all.pages * PAGE_SIZE - all.live - all.rounding - all.free - all.parked;
        all.waste.retain(|&(_, bytes)| bytes > 0);
        all.waste.sort_by_key(|&(_, bytes)| core::cmp::Reverse(bytes));
        Ok(all)
    }
}

impl<B: Backend> Drop for Player<'_, B> {
    fn drop(&mut self) {
        self.free_all();
    }
}

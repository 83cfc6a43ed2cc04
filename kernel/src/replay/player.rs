//! Playing a trace on one heap, each step on its own core.

use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;
use core::fmt::Write;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

use arrayvec::ArrayString;
use flagstone_boot::cpu::Mutex;
use flagstone_boot::layout::PAGE_SIZE;
use flagstone_boot::{cpu, smp};
use flagstone_slab::{AllocError, AllocFlags, CacheFlags, Error, Spec, Statistics};

use crate::input::trace::{Action, Step, Trace};
use crate::memory::heaps::{Cache, CacheRef, Heap, KmemCache};
use crate::{clock, cores, pattern};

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

/// No allocator has more kmalloc classes.
const MOST_CLASSES: usize = 64;

#[derive(Clone, Copy)]
struct Object {
    address: NonNull<u8>,
    /// How many bytes were asked for, and how many more it got.
    bytes: u32,
    rounding: u32,
    /// Which of the player's `sources` it is from.
    source: u32,
    core: u8,
}

/// Where objects come from: a cache of the trace's, a kmalloc class, or else whole pages.
struct Source {
    /// What the trace calls it, unless it is a class.
    label: String,
    /// A cache of the trace's, unless it could not be made.
    own: Option<Cache>,
    class: Option<CacheRef>,
    /// What an object takes in a slab, or 0 if that varies.
    slot: usize,
    /// Its counters before the trace began.
    before: Statistics,
    slabs_before: usize,
    rounding: usize,
}

impl Source {
    fn new(label: String, class: Option<CacheRef>) -> Self {
        Self { label, own: None, class, slot: 0, before: Statistics::default(), slabs_before: 0, rounding: 0 }
    }

    /// Notes how its cache stands as the trace begins.
    fn start(&mut self) {
        self.measure_slot();
        self.before = self.statistics();
        self.slabs_before = self.slabs();
    }

    fn measure_slot(&mut self) {
        // What debugging adds to a slot is metadata, not rounding.
        let plain = self.cache().filter(|cache| !cache.flags().intersects(CacheFlags::DEBUG));
        self.slot = plain.map_or(0, |cache| cache.info().size);
    }

    fn label(&self) -> String {
        self.class.as_ref().map_or_else(|| self.label.clone(), |class| String::from(&*class.name()))
    }

    fn cache(&self) -> Option<&KmemCache> {
        self.own.as_deref().or(self.class.as_deref())
    }

    fn slabs(&self) -> usize {
        self.cache().map_or(0, |cache| cache.info().slabs)
    }

    fn statistics(&self) -> Statistics {
        self.cache().and_then(|cache| cache.info().statistics).unwrap_or_default()
    }
}

/// Why a replay stopped.
#[derive(thiserror::Error, Debug)]
pub enum Stop {
    /// The heap would need about this many bytes.
    #[error("out of memory")]
    Short(usize),
    #[error(transparent)]
    Heap(#[from] Error),
}

/// What has happened so far.
#[derive(Clone, Default)]
pub struct Tally {
    /// Requests that no amount of memory would serve.
    pub failed: usize,
    pub corrupt: usize,
    pub remote_frees: usize,
    /// The time that the heap has taken, if the player [times](Player::time_calls) it.
    pub nanoseconds: Option<i64>,
    /// The most pages that the heap has held, and after how many steps.
    pub peak: (usize, usize),
    /// For each run of [`stride`] steps, the most pages held and the most live bytes.
    pub samples: Vec<(usize, usize)>,
}

pub struct Player<'a> {
    heap: &'static Heap,
    trace: &'a Trace,
    /// The trace's caches, then whole pages, and then kmalloc's classes.
    sources: Vec<Source>,
    /// The size of each kmalloc class and which source it is, the smallest first.
    classes: Vec<(usize, usize)>,
    /// The heap's newest cache, when its classes were last looked for.
    newest: Option<CacheRef>,
    objects: Vec<Option<Object>>,
    /// The bytes that the live objects asked for, and how many objects they are.
    live: usize,
    live_objects: usize,
    ran_out: bool,
    stride: usize,
    pub tally: Tally,
}

// SAFETY: the objects are the player's, and may be used on any core.
unsafe impl Send for Player<'_> {}

/// How many steps one point of the chart stands for.
pub fn stride(trace: &Trace) -> usize {
    trace.steps.len().div_ceil(300).max(1)
}

/// Guesses what a heap needs that is full after `served` things out of `wanted`: twice as much at
/// least, since the rest may be larger.
fn shortage(heap: &Heap, served: usize, wanted: usize) -> Stop {
    Stop::Short(heap.pages() * PAGE_SIZE * wanted.div_ceil(served.max(1)).max(2))
}

impl Tally {
    /// Makes a call on the heap.
    fn call<T>(&mut self, call: impl FnOnce() -> T) -> T {
        match &mut self.nanoseconds {
            Some(sum) => clock::add_time(sum, call),
            None => call(),
        }
    }
}

impl<'a> Player<'a> {
    pub fn new(heap: &'static Heap, trace: &'a Trace) -> Result<Self, Stop> {
        // The player's own memory comes first, since the heap may leave none.
        let mut objects = Vec::new();
        objects.try_reserve_exact(trace.slots).map_err(|_| Stop::Short(trace.slots * size_of::<Object>()))?;
        objects.resize(trace.slots, None);
        let stride = stride(trace);
        let samples = vec![(0, 0); trace.steps.len().div_ceil(stride)];
        let mut sources = Vec::with_capacity(trace.caches.len() + MOST_CLASSES + 1);
        sources.extend(trace.caches.iter().map(|cache| Source::new(cache.name.clone(), None)));
        sources.push(Source::new("kmalloc-large".into(), None));
        let classes = Vec::with_capacity(MOST_CLASSES);

        for (index, (source, cache)) in sources.iter_mut().zip(&trace.caches).enumerate() {
            let mut name = ArrayString::<32>::new();
            _ = write!(name, "trace-{index}");
            source.own = match heap.create(Spec::new(&name, cache.size as usize).flags(CacheFlags::NO_MERGE)) {
                Err(Error::Alloc(AllocError::OutOfMemory)) => return Err(shortage(heap, index, trace.caches.len())),
                made => made.ok(),
            };
        }
        let tally = Tally { peak: (heap.pages(), 0), samples, ..Tally::default() };
        let mut player = Self {
            heap,
            trace,
            sources,
            classes,
            newest: None,
            objects,
            live: 0,
            live_objects: 0,
            ran_out: false,
            stride,
            tally,
        };
        player.notice_new_classes();
        player.sources.iter_mut().for_each(Source::start);
        Ok(player)
    }

    /// Adds a source for each kmalloc class that has been made since the last call. Some allocators
    /// make a class only when it is first used.
    fn notice_new_classes(&mut self) {
        let known = core::mem::replace(&mut self.newest, self.heap.caches().next());
        let is_new = |cache: &CacheRef| known.as_deref().is_none_or(|known| !core::ptr::eq(known, &**cache));
        for class in self.heap.caches().take_while(is_new).filter(|cache| cache.name().starts_with("kmalloc")) {
            let size = class.object_size();
            self.classes.insert(self.classes.partition_point(|&(other, _)| other < size), (size, self.sources.len()));
            self.sources.push_mut(Source::new(String::new(), Some(class))).measure_slot();
        }
    }

    /// From now on, adds up the time of each call on the heap.
    pub fn time_calls(&mut self) {
        self.tally.nanoseconds = Some(0);
    }

    /// Takes some steps, unless memory runs out.
    pub fn play(&mut self, steps: Range<usize>) -> Result<(), Stop> {
        self.pass_baton(steps);
        self.notice_new_classes();
        if self.ran_out { Err(shortage(self.heap, self.live_objects, self.trace.slots)) } else { Ok(()) }
    }

    /// The cores take turns, so the order is always the file's.
    fn pass_baton(&mut self, steps: Range<usize>) {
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
                    next = if player.ran_out { all.len() } else { next + 1 };
                }
                drop(player);
                baton.store(next, Release);
                match core_of(next) {
                    Some(core) => smp::wake(core),
                    None => cores.iter().copied().for_each(smp::wake),
                }
            }
        });
    }

    fn step(&mut self, index: usize, Step { slot, action, .. }: Step) {
        match action {
            Action::Alloc { cache, bytes, zero } => match self.alloc(cache.map(usize::from), bytes as usize, zero) {
                Ok(object) => self.objects[slot as usize] = Some(object),
                Err(AllocError::OutOfMemory) if cache.is_some() || bytes != Action::ABSURD => self.ran_out = true,
                Err(_) => self.tally.failed += 1,
            },
            Action::Free => self.free(slot as usize),
        }
        let (pages, sample) = (self.heap.pages(), &mut self.tally.samples[index / self.stride]);
        *sample = (sample.0.max(pages), sample.1.max(self.live));
        if pages > self.tally.peak.0 {
            self.tally.peak = (pages, index + 1);
        }
    }

    fn alloc(&mut self, cache: Option<usize>, bytes: usize, zero: bool) -> Result<Object, AllocError> {
        let flags = if zero { AllocFlags::NOWAIT | AllocFlags::ZERO } else { AllocFlags::NOWAIT };
        let (source, address, usable) = match cache {
            Some(source) => {
                let cache = self.sources[source].own.as_ref().ok_or(AllocError::TooLarge)?;
                (source, self.tally.call(|| cache.alloc(flags))?, cache.object_size())
            }
            None => {
                let block = self.tally.call(|| self.heap.kmalloc(bytes, flags))?;
                self.notice_new_classes();
                let class = self.classes.get(self.classes.partition_point(|&(size, _)| size < bytes));
                // SAFETY: the block has just been allocated.
                let usable = unsafe { self.heap.ksize(block.as_ptr()) };
                (class.map_or(self.trace.caches.len(), |&(_, source)| source), block, usable)
            }
        };
        let bytes = bytes.min(usable);
        let rounding = if usable == 0 { 0 } else { self.sources[source].slot.max(usable) - bytes };
        // SAFETY: the object is new, and has that many bytes.
        unsafe {
            self.tally.corrupt += usize::from(zero && !pattern::is_zero(address, bytes));
            pattern::fill(address, bytes);
        }
        self.live += bytes;
        self.live_objects += 1;
        self.sources[source].rounding += rounding;
        let [bytes, rounding, source] = [bytes, rounding, source].map(|figure| figure as u32);
        Ok(Object { address, bytes, rounding, source, core: cpu::id() as u8 })
    }

    fn free(&mut self, slot: usize) {
        let Some(Object { address, bytes, rounding, source, core }) = self.objects[slot].take() else { return };
        let source = &mut self.sources[source as usize];
        self.live -= bytes as usize;
        self.live_objects -= 1;
        source.rounding -= rounding as usize;
        self.tally.remote_frees += usize::from(usize::from(core) != cpu::id());
        // SAFETY: the object is live, came from there, and has left the table.
        unsafe {
            self.tally.corrupt += usize::from(!pattern::holds(address, bytes as usize));
            match &source.own {
                Some(cache) => self.tally.call(|| cache.free(address)),
                None => self.tally.call(|| self.heap.kfree(address.as_ptr())),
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

    /// SLAB has no counter for this, but what has been made and is not there must have gone.
    pub fn slabs_released(&self) -> usize {
        let sum = |slabs: fn(&Source) -> usize| self.sources.iter().map(slabs).sum::<usize>();
        let made = self.counted(|counters| counters.grown);
        (sum(|source| source.slabs_before) + made).saturating_sub(sum(Source::slabs))
    }

    pub fn breakdown(&self) -> Result<Breakdown, Error> {
        let mut all = Breakdown { pages: self.heap.pages(), live: self.live, ..Breakdown::default() };
        for source in &self.sources {
            let census = source.cache().map(KmemCache::census).transpose()?.unwrap_or_default();
            all.rounding += source.rounding;
            all.free += census.free_bytes;
            all.parked += census.parked_bytes;
            all.waste.push((source.label(), source.rounding + census.free_bytes + census.parked_bytes));
        }
        all.metadata = all.pages * PAGE_SIZE - all.live - all.rounding - all.free - all.parked;
        all.waste.retain(|&(_, bytes)| bytes > 0);
        all.waste.sort_by_key(|&(_, bytes)| core::cmp::Reverse(bytes));
        Ok(all)
    }
}

impl Drop for Player<'_> {
    fn drop(&mut self) {
        self.free_all();
    }
}

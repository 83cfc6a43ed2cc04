//! The workloads. docs/performance.md defines them, and the terms that they keep to.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::hint::black_box;
use core::ptr;
use core::time::Duration;

use flagstone_boot::timer;

use crate::cores;
use crate::pattern::Xorshift;

/// An allocator under test. Each method is a real call, safe against interrupts and other cores.
pub trait Subject: Sync {
    /// What allocates objects of one size.
    type Cache: Sync + ?Sized;

    fn with_cache(&self, size: usize, f: impl FnMut(&Self::Cache) -> Measured) -> Option<Measured>;
    fn alloc(cache: &Self::Cache) -> *mut u8;
    fn kmalloc(&self, size: usize) -> *mut u8;

    /// # Safety
    /// The object is a live one of the cache.
    unsafe fn free(cache: &Self::Cache, object: *mut u8);

    /// # Safety
    /// The block is null, or is live and has that size.
    unsafe fn kfree(&self, block: *mut u8, size: usize);
}

/// A time, and how many allocations and their frees were made in it.
pub type Measured = (Duration, usize);

#[inline(always)]
pub fn timed(f: impl FnOnce()) -> Duration {
    let start = timer::now();
    f();
    timer::now() - start
}

/// Runs a workload twice. The second run counts.
#[inline(always)]
pub fn second(pairs: usize, mut run: impl FnMut() -> Duration) -> Measured {
    run();
    (run(), pairs)
}

#[inline(never)]
pub fn pair<S: Subject + ?Sized>(cache: &S::Cache, times: usize) -> Measured {
    // SAFETY: the object has just been allocated.
    second(times, || timed(|| (0..times).for_each(|_| unsafe { S::free(cache, S::alloc(cache)) })))
}

#[inline(never)]
pub fn kmalloc_pair<S: Subject + ?Sized>(subject: &S, size: usize) -> Measured {
    let size = black_box(size);
    // SAFETY: the block has just been allocated.
    second(200_000, || timed(|| (0..200_000).for_each(|_| unsafe { subject.kfree(subject.kmalloc(size), size) })))
}

/// A list of objects that cores can hand to each other.
struct Objects(Vec<*mut u8>);

// SAFETY: objects may be freed on any core.
unsafe impl Send for Objects {}

impl Objects {
    fn new(count: usize) -> Self {
        Self(vec![ptr::null_mut(); count])
    }

    #[inline(never)]
    fn fill<S: Subject + ?Sized>(&mut self, cache: &S::Cache) -> Duration {
        timed(|| self.0.iter_mut().for_each(|object| *object = S::alloc(cache)))
    }

    /// # Safety
    /// The list has been filled from this cache.
    #[inline(never)]
    unsafe fn drain<S: Subject + ?Sized>(&mut self, cache: &S::Cache) -> Duration {
        // SAFETY: the caller's promise.
        timed(|| self.0.iter().for_each(|&object| unsafe { S::free(cache, object) }))
    }

    /// # Safety
    /// As for [`drain`](Self::drain).
    #[inline(never)]
    unsafe fn replace_at_random<S: Subject + ?Sized>(
        &mut self,
        cache: &S::Cache,
        times: usize,
        dice: &mut Xorshift,
    ) -> Duration {
        let objects = &mut self.0[..];
        let replace = |_| {
            let object = &mut objects[(((dice.next() >> 32) * objects.len() as u64) >> 32) as usize];
            // SAFETY: the caller's promise.
            unsafe { S::free(cache, *object) };
            *object = S::alloc(cache);
        };
        timed(|| (0..times).for_each(replace))
    }
}

/// Allocates `count` objects here and frees them on core `freer`, `rounds` times.
pub fn batch<S: Subject + ?Sized>(
    subject: &S,
    size: usize,
    count: usize,
    rounds: usize,
    freer: usize,
) -> Option<Measured> {
    let mut objects = Objects::new(count);
    subject.with_cache(size, |cache| {
        // SAFETY: the list has just been filled.
        let mut round = || objects.fill::<S>(cache) + cores::on(freer, || unsafe { objects.drain::<S>(cache) });
        second(rounds * count, || (0..rounds).map(|_| round()).sum())
    })
}

/// Keeps `live` objects, and replaces one at random again and again.
pub fn scatter<S: Subject + ?Sized>(subject: &S, live: usize) -> Option<Measured> {
    let (mut objects, mut dice) = (Objects::new(live), Xorshift::new(1));
    subject.with_cache(64, |cache| {
        objects.fill::<S>(cache);
        // SAFETY: the list is always full of live objects.
        unsafe {
            let measured = second(200_000, || objects.replace_at_random::<S>(cache, 200_000, &mut dice));
            objects.drain::<S>(cache);
            measured
        }
    })
}

/// Blocks and their sizes.
type Slots = [(*mut u8, usize); 4096];

/// Blocks of mixed sizes, replaced at random.
pub struct Churn<'a, S: Subject + ?Sized> {
    subject: &'a S,
    slots: Box<Slots>,
    x: Xorshift,
}

impl<'a, S: Subject + ?Sized> Churn<'a, S> {
    pub const STEPS: usize = 100_000;

    pub fn new(subject: &'a S) -> Self {
        let slots = vec![(ptr::null_mut(), 0); 4096].try_into().expect("the length is that");
        Self { subject, slots, x: Xorshift(88_172_645_463_325_252) }
    }

    /// Calls `watch` after each step with the size that went, and the block and size that came.
    pub fn run(&mut self, watch: impl FnMut(usize, *mut u8, usize)) -> Duration {
        Self::steps(self.subject, &mut self.slots, &mut self.x, watch)
    }

    #[inline(never)]
    fn steps(
        subject: &S,
        slots: &mut Slots,
        dice: &mut Xorshift,
        mut watch: impl FnMut(usize, *mut u8, usize),
    ) -> Duration {
        let mut x = Xorshift(dice.0);
        let time = timed(|| {
            for _ in 0..Self::STEPS {
                let x = x.next() as usize;
                let (slot, size) = (&mut slots[x & 4095], 1 + (x >> 16 & ((16 << (x >> 12 & 7)) - 1)));
                let (old, old_size) = *slot;
                // SAFETY: a slot is null, or has a live block and its size.
                unsafe { subject.kfree(old, old_size) };
                *slot = (subject.kmalloc(size), size);
                watch(old_size, slot.0, size);
            }
        });
        *dice = x;
        time
    }
}

impl<S: Subject + ?Sized> Drop for Churn<'_, S> {
    fn drop(&mut self) {
        // SAFETY: as in `run`.
        self.slots.iter().for_each(|&(block, size)| unsafe { self.subject.kfree(block, size) });
    }
}

pub fn churn<S: Subject + ?Sized>(subject: &S) -> Measured {
    let mut churn = Churn::new(subject);
    second(Churn::<S>::STEPS, || churn.run(|_, _, _| ()))
}

/// The most bytes that are live in `churn`, and the pages held then. `pages` is shown each block.
pub fn churn_memory<S: Subject + ?Sized>(
    subject: &S,
    mut pages: impl FnMut(*mut u8, usize) -> usize,
) -> (usize, usize) {
    let (mut churn, mut live, mut peak) = (Churn::new(subject), 0, (0, 0));
    for _ in 0..2 {
        churn.run(|gone, block, size| {
            live = live + size - gone;
            peak = peak.max((live, pages(block, size)));
        });
    }
    peak
}

/// Runs `churn` on the first `cpus` cores at once, and times the whole.
pub fn churn_together<S: Subject + ?Sized>(subject: &S, cpus: usize) -> Measured {
    const RUNS: usize = 10;
    let work = || {
        let mut churn = Churn::new(subject);
        (0..RUNS).for_each(|_| _ = churn.run(|_, _, _| ()));
    };
    second(cpus * RUNS * Churn::<S>::STEPS, || timed(|| cores::run(0..cpus, work)))
}

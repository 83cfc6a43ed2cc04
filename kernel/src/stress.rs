//! `stress`: every core and its timer's handler allocate, fill, pass on, check and free objects,
//! while one core also makes, tunes, shrinks and destroys caches.

use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};
use core::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};
use core::time::Duration;

use arrayvec::ArrayVec;
use flagstone_boot::{cpu, println, smp, timer};
use flagstone_slab::{AllocError, AllocFlags, CacheFlags, Error, Group, Policy, Spec};

use crate::cores;
use crate::memory::heaps::{self, Cache};
use crate::memory::{pages, platform, reaper, room, watch};
use crate::outcome::{Failure, Outcome, fail};
use crate::pattern::{self, Xorshift};

const TICK: Duration = Duration::from_micros(500);
const SIZES: [usize; 4] = [24, 200, 512, 3000];
/// The source of an object that is from none of the caches.
const KMALLOC: usize = SIZES.len();

static GROUP: Group = Group::new(usize::MAX);

/// What all cores share.
struct Shared {
    caches: ArrayVec<Cache, { SIZES.len() }>,
    /// An object is put down here by one core or handler, and picked up by another.
    table: [AtomicPtr<u8>; 256],
    ops: AtomicUsize,
    interrupt_ops: AtomicUsize,
    errors: AtomicUsize,
    /// How many calls have failed for want of memory.
    shortages: AtomicUsize,
    /// When the run ends.
    until: Duration,
    /// The state of the handlers' random numbers.
    dice: AtomicU64,
}

impl Shared {
    /// This is asked before each allocation. When memory is short, a single one shrinks every cache
    /// on every core, so a whole burst of them could outlast the run many times over.
    fn has_time(&self) -> bool {
        timer::now() < self.until
    }

    /// An object's first word says where it came from and how large it is. The rest is a pattern.
    fn stamp(&self, object: NonNull<u8>, source: usize, size: usize) -> NonNull<u8> {
        // SAFETY: the object is new, and has at least a word.
        unsafe {
            object.cast::<usize>().write(size << 8 | source);
            pattern::fill(object.add(8), size - 8);
        }
        object
    }

    fn fine<T>(&self, result: Result<T, impl Into<Error>>) -> Option<T> {
        match result.map_err(Into::into) {
            Ok(value) => return Some(value),
            Err(Error::Alloc(AllocError::OutOfMemory)) => _ = self.shortages.fetch_add(1, Relaxed),
            Err(Error::Alloc(AllocError::Injected) | Error::Unsupported(..)) => {}
            Err(error) => {
                log::error!("stress: {error}");
                self.errors.fetch_add(1, Relaxed);
            }
        }
        None
    }

    fn alloc(&self, dice: &mut Xorshift, flags: AllocFlags) -> Option<NonNull<u8>> {
        let (source, node) = (dice.below(KMALLOC + 2).min(KMALLOC), dice.below(8 * pages::machine().nodes));
        let flags = if dice.below(16) == 0 { flags | AllocFlags::ACCOUNT } else { flags };
        let (object, size) = match self.caches.get(source) {
            Some(cache) if node % 8 == 0 => (cache.alloc_node(flags, node / 8), SIZES[source]),
            Some(cache) => (cache.alloc(flags), SIZES[source]),
            None => {
                let bits = if dice.below(64) == 0 { 14 } else { 4 + dice.below(7) };
                let size = 8 + dice.below(1 << bits);
                (heaps::heap().kmalloc_layout(Layout::from_size_align(size, 1 << dice.below(8)).ok()?, flags), size)
            }
        };
        self.fine(object).map(|object| self.stamp(object, source, size))
    }

    /// Returns where an object came from, unless it has been damaged.
    fn check(&self, object: NonNull<u8>) -> Option<usize> {
        // SAFETY: the object is ours, and was stamped.
        let (source, intact) = unsafe {
            let word = object.cast::<usize>().read();
            let (source, size) = (word & 0xff, word >> 8);
            (source, source <= KMALLOC && (8..32 << 10).contains(&size) && pattern::holds(object.add(8), size - 8))
        };
        if !intact {
            log::error!("stress: the object at {object:p} changed while it was live");
            self.errors.fetch_add(1, Relaxed);
        }
        intact.then_some(source)
    }

    fn free(&self, object: NonNull<u8>) {
        let Some(source) = self.check(object) else { return };
        // SAFETY: the object is ours, and its stamp says where it came from.
        unsafe {
            self.caches.get(source).map_or_else(|| heaps::heap().kfree(object.as_ptr()), |cache| cache.free(object))
        }
    }

    /// Puts an object on the table, and frees whatever was there.
    fn pass(&self, dice: &mut Xorshift, object: NonNull<u8>) {
        if let Some(other) = NonNull::new(self.table[dice.below(self.table.len())].swap(object.as_ptr(), AcqRel)) {
            self.free(other);
        }
    }

    fn interrupt(&self) {
        let mut dice = Xorshift::new(self.dice.fetch_add(1, Relaxed));
        for _ in (0..4).take_while(|_| self.has_time()) {
            if let Some(object) = self.alloc(&mut dice, AllocFlags::ATOMIC) {
                self.pass(&mut dice, object);
                self.interrupt_ops.fetch_add(2, Relaxed);
            }
        }
    }

    /// A burst of allocations, long enough to empty an array, and then as many frees.
    fn burst(&self, dice: &mut Xorshift) -> usize {
        let tries = (0..dice.below(400)).take_while(|_| self.has_time());
        let mut held: ArrayVec<_, 400> = tries.filter_map(|_| self.alloc(dice, AllocFlags::KERNEL)).collect();
        let ops = 2 * held.len();
        while let Some(object) = held.swap_pop(dice.below(held.len().max(1))) {
            if dice.below(3) == 0 { self.pass(dice, object) } else { self.free(object) }
        }
        ops
    }

    fn bulk(&self, dice: &mut Xorshift, cache: &Cache, source: usize) -> usize {
        let objects = &mut [NonNull::dangling(); 200][..dice.below(200)];
        if !self.has_time() || self.fine(cache.alloc_bulk(AllocFlags::KERNEL, objects)).is_none() {
            return 0;
        }
        objects.iter().for_each(|&object| _ = self.stamp(object, source, SIZES[source]));
        if objects.iter().all(|&object| self.check(object).is_some()) {
            // SAFETY: they have just been allocated.
            unsafe { cache.free_bulk(objects) };
        }
        2 * objects.len()
    }

    fn administer(&self, dice: &mut Xorshift) {
        let (cache, limit) = (&self.caches[dice.below(SIZES.len())], 1 + dice.below(120));
        match dice.below(8) {
            0..3 => _ = self.fine(cache.set_policy(Policy::arrays(limit, 1 + dice.below(limit), dice.below(4)))),
            3..5 => _ = self.fine(cache.shrink()),
            _ => {
                // Half the time this is an alias of a cache that is in use.
                let source = dice.below(2);
                let spec = Spec::new("stress-brief", SIZES[source] + 8 * dice.below(2));
                if let Some(brief) = self.fine(heaps::heap().create(spec)) {
                    self.bulk(dice, &brief, source);
                    self.fine(brief.destroy());
                }
            }
        }
    }

    fn work(&self, seed: u64) {
        let mut dice = Xorshift::new(seed ^ (cpu::id() as u64) << 32);
        let administers = smp::online().last() == Some(cpu::id());
        while self.has_time() {
            let source = dice.below(SIZES.len());
            self.ops.fetch_add(self.burst(&mut dice) + self.bulk(&mut dice, &self.caches[source], source), Relaxed);
            if administers && self.has_time() {
                self.administer(&mut dice);
            }
            cores::idle_until(|| true);
            cpu::relax();
        }
    }
}

/// What a run came to.
pub struct Summary {
    pub ops: usize,
    pub interrupt_ops: usize,
    pub errors: usize,
    pub shortages: usize,
    pub leaked_pages: isize,
}

pub fn measure(time: Duration, seed: u64) -> Result<Summary, Error> {
    let (before, bugs) = (room::baseline(), watch::bugs());
    let specs = [
        Spec::new("stress-24", SIZES[0]),
        Spec::new("stress-200", SIZES[1]),
        Spec::new("stress-512", SIZES[2]).ctor(|object| _ = object[0].write(0)),
        Spec::new("stress-3000", SIZES[3]).flags(CacheFlags::HWCACHE_ALIGN),
    ];
    let caches = specs.into_iter().map(|spec| heaps::heap().create(spec)).collect::<Result<_, _>>()?;
    let [ops, interrupt_ops, errors, shortages] = Default::default();
    let shared = Shared {
        caches,
        table: [const { AtomicPtr::new(core::ptr::null_mut()) }; _],
        ops,
        interrupt_ops,
        errors,
        shortages,
        until: timer::now() + time,
        dice: seed.into(),
    };

    let group = platform::select_group(Some(&GROUP));
    // Many cores' handlers at full rate would leave an emulator no time for their threads.
    let tick = TICK * smp::online().count().div_ceil(4) as u32;
    cores::with_tick(tick, || shared.interrupt(), || cores::everywhere(|| shared.work(seed)));
    platform::select_group(group);

    let _paused = reaper::pause();
    shared.table.iter().filter_map(|place| NonNull::new(place.load(Relaxed))).for_each(|object| shared.free(object));
    heaps::heap().validate()?;
    let Shared { caches, ops, interrupt_ops, errors, shortages, .. } = shared;
    drop(caches);
    let damage = usize::from(pages::validate().is_err()) + usize::from(GROUP.usage() != 0);
    Ok(Summary {
        ops: ops.into_inner() + interrupt_ops.load(Relaxed),
        interrupt_ops: interrupt_ops.into_inner(),
        errors: errors.into_inner() + damage + watch::bugs() - bugs,
        shortages: shortages.into_inner(),
        leaked_pages: before as isize - room::settled_pages() as isize,
    })
}

pub fn run(seconds: u64, seed: u64) -> Outcome {
    let Summary { ops, interrupt_ops, errors, shortages, leaked_pages } = measure(Duration::from_secs(seconds), seed)?;
    println!("ops={ops} errors={errors} leaked_pages={leaked_pages} in_interrupts={interrupt_ops} seed={seed}");
    if shortages > 0 {
        println!(
            "memory was short: {shortages} allocations failed, so this tested less than it might; free some first"
        );
    }
    if errors > 0 || leaked_pages != 0 {
        return Err(Failure::fault("the stress test failed"));
    }
    if ops == interrupt_ops && seconds > 0 {
        fail!("no allocation outside the handlers succeeded, so little was tested");
    }
    Ok(())
}

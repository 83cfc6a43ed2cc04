//! Tests of the kernel's own heap, with whatever settings it was booted with.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::alloc::Layout;
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

use flagstone_boot::{cpu, smp, timer};
use flagstone_slab::{
    AllocError, AllocFlags, CacheBox, CacheFlags, ConstructedCache, Cpus, Error, SlabState, Spec, Track,
};

use super::{Held, Verdict, another_core, ensure, needs};
use crate::allocator::{Allocator, Features};
use crate::memory::heaps::{self, TypedCache};
use crate::memory::{guard, pages};
use crate::{cores, pattern};

const KERNEL: AllocFlags = AllocFlags::KERNEL;

fn has_slabs() -> bool {
    heaps::chosen().has(Features::SLABS)
}

/// How many blocks of the top order are free on the node that has most.
fn top_blocks() -> usize {
    pages::zones().map(|zone| zone.free_blocks[10]).max().unwrap_or(0)
}

pub fn bootstrap() -> Verdict {
    ensure!(heaps::heap().state() == SlabState::Full);
    let (mut statics, mut set_aside) = (0, 0);
    for cache in heaps::heap().caches() {
        let address = core::ptr::from_ref(&*cache).addr();
        // The first descriptors are in the heap's static or, with many CPUs, in pages of their own.
        let Some(found) = heaps::whatis(address)? else {
            statics += 1;
            continue;
        };
        // SLOB cannot tell which cache an object is of.
        if !found.cache.is_some_and(|owner| !has_slabs() || &*owner == "kmem_cache") {
            // A class that is made late has its descriptor in pages that were set aside for that.
            ensure!(heaps::chosen().has(Features::LATE_CLASSES) && cache.name().contains("kmalloc-"));
            set_aside += 1;
        }
    }
    ensure!(statics == if matches!(heaps::chosen(), Allocator::Slab | Allocator::Tuned) { 1 } else { 2 });
    let descriptors = heaps::heap().find("kmem_cache").map(|cache| cache.census()).transpose()?;
    ensure!(descriptors.is_some_and(|census| census.live >= heaps::heap().caches().count() - statics - set_aside));
    Ok(())
}

pub fn kmalloc_classes() -> Verdict {
    // The largest sizes need room for their red zones too.
    let largest = if top_blocks() >= 3 { 22 } else { 16 };
    for size in [96, 192].into_iter().chain((3..=largest).map(|bits| 1usize << bits)) {
        for size in [size, size / 2 + 1] {
            let block = heaps::heap().kmalloc(size, KERNEL)?;
            let (address, ends) = (block.addr().get(), size.min(64));
            let class = heaps::whatis(address)?
                .and_then(|found| heaps::heap().find(&found.cache?))
                .map(|class| class.object_size());
            // SAFETY: the block is ours.
            let (usable, holds) = unsafe {
                let tail = block.add((size - ends) / 8 * 8);
                pattern::fill(tail, ends);
                let seen = (heaps::heap().ksize(block.as_ptr()), pattern::holds(tail, ends));
                heaps::heap().kfree(block.as_ptr());
                seen
            };
            ensure!(holds && usable >= size && address % if size.is_power_of_two() { size } else { 8 } == 0);
            ensure!(
                !has_slabs() || class.is_none_or(|class| (size..=size.next_power_of_two().max(32)).contains(&class))
            );
        }
        if size >= 1 << 18 {
            heaps::heap().shrink()?;
        }
    }
    ensure!(heaps::heap().kmalloc(usize::MAX, KERNEL) == Err(AllocError::TooLarge));
    needs(largest == 22, "more memory for the blocks above 64 KiB")
}

pub fn krealloc() -> Verdict {
    ensure!(heaps::heap().kcalloc(usize::MAX / 2, 4, KERNEL) == Err(AllocError::TooLarge));
    let mut block = heaps::heap().kcalloc(5, 8, KERNEL)?;
    // SAFETY: the block is ours, and has at least 40 bytes throughout.
    unsafe {
        ensure!(pattern::is_zero(block, 40));
        block.cast::<[u64; 5]>().write([1, 2, 3, 4, 5]);
        for size in [56, 129, 5000, 40] {
            block = heaps::heap().krealloc(block.as_ptr(), size, KERNEL)?;
            ensure!(heaps::heap().krealloc(block.as_ptr(), usize::MAX, KERNEL).is_err());
            ensure!(block.cast::<[u64; 5]>().read() == [1, 2, 3, 4, 5] && heaps::heap().ksize(block.as_ptr()) >= size);
        }
        heaps::heap().kfree(block.as_ptr());
    }
    Ok(())
}

pub fn global_allocator() -> Verdict {
    let mut names = BTreeMap::new();
    names.extend((0..100).map(|n| (n, format!("name {n}"))));
    ensure!(names[&77] == "name 77");
    let boxed = Box::new(7u64);
    let found = heaps::whatis(core::ptr::from_ref(&*boxed).addr())?;
    // If users are being recorded, this one is known by its function.
    let is_here = |track: Track| format!("{track}").contains("caches::global_allocator");
    ensure!(found.is_some_and(|found| found.allocated.is_none_or(is_here)));
    for (size, align) in [(96, 64), (192, 128), (32, 4096), (1, 8192)] {
        let layout = Layout::from_size_align(size, align).map_err(|_| AllocError::TooLarge)?;
        // SAFETY: the size is not 0.
        let blocks = [(); 5].map(|()| unsafe { alloc::alloc::alloc(layout) });
        ensure!(blocks.iter().all(|block| !block.is_null() && block.addr() % align == 0));
        // SAFETY: they have just been allocated.
        blocks.into_iter().for_each(|block| unsafe { alloc::alloc::dealloc(block, layout) });
    }
    Ok(())
}

pub fn huge_vec() -> Verdict {
    // The tree, the initrd and the image can each split the free memory.
    needs(top_blocks() >= 3 * 16, "more memory")?;
    let mut bytes = Vec::<u8>::new();
    ensure!(bytes.try_reserve_exact(64 << 20).is_ok());
    bytes.spare_capacity_mut().iter_mut().step_by(1 << 20).zip(0..).for_each(|(byte, n)| _ = byte.write(n));
    // SAFETY: it is given the bytes that were written.
    let holds = |(byte, n): (&MaybeUninit<u8>, u8)| unsafe { byte.assume_init() } == n;
    ensure!(bytes.spare_capacity_mut().iter().step_by(1 << 20).zip(0..).all(holds));
    ensure!(Vec::<u8>::new().try_reserve_exact(1 << 50).is_err());
    Ok(())
}

pub fn bad_arguments() -> Verdict {
    let refusal = |spec| heaps::heap().create(spec).err();
    ensure!(refusal(Spec::new("selftest", 0)) == Some(Error::BadSize(0)));
    ensure!(refusal(Spec::new("selftest", 8).align(24)) == Some(Error::BadAlign(24)));
    ensure!(refusal(Spec::new("self test", 8)) == Some(Error::BadName));
    ensure!(refusal(Spec::new("kmem_cache", 8)) == Some(Error::DuplicateName));
    Ok(())
}

pub fn constructors() -> Verdict {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    fn constructor(object: &mut [MaybeUninit<u8>]) {
        object.fill(MaybeUninit::new(0x5a));
        CALLS.fetch_add(1, Relaxed);
    }
    CALLS.store(0, Relaxed);
    let cache = heaps::heap().create(Spec::new("selftest", 200).ctor(constructor))?;
    // SAFETY: it is given live objects.
    let is_constructed = |object: &NonNull<u8>| unsafe { object.cast::<[u8; 200]>().read() } == [0x5a; 200];
    let mut guarded = 0;
    for _ in 0..3 {
        let held = Held::take(&cache, 10)?;
        ensure!(held.objects.iter().all(is_constructed));
        guarded += held.addresses().filter(|&address| guard::is_guarded(address)).count();
    }
    ensure!(CALLS.load(Relaxed) == if has_slabs() { cache.info().total_objects + guarded } else { 30 });
    Ok(())
}

pub fn typed_caches() -> Verdict {
    let pairs = TypedCache::new(heaps::heap(), "selftest", CacheFlags::NO_MERGE)?;
    let mut pair = pairs.alloc((1u8, Box::new(2u64)), KERNEL)?;
    *pair.1 += 1;
    ensure!(pairs.census()?.live == 1 && CacheBox::into_inner(pair).is_ok_and(|pair| *pair.1 == 3));
    ensure!(pairs.census()?.live == 0);

    let lists = ConstructedCache::<Vec<u8>, _, _>::new(heaps::heap(), "selftest-lists", CacheFlags::empty())?;
    let is_guarded = |list: &Vec<u8>| guard::is_guarded(core::ptr::from_ref(list).addr());
    let mut first = lists.alloc(KERNEL)?;
    first.push(9);
    let is_kept = has_slabs() && !is_guarded(&first);
    drop(first);
    let second = lists.alloc(KERNEL)?;
    ensure!(**second == *if is_kept && !is_guarded(&second) { &[9][..] } else { &[] });
    Ok(())
}

pub fn bulk() -> Verdict {
    let cache = heaps::heap().create(Spec::new("selftest", 72).flags(CacheFlags::NO_MERGE))?;
    let mut objects = alloc::vec![NonNull::dangling(); 300];
    cache.alloc_bulk(KERNEL, &mut objects)?;
    let mut held = Held { cache: &cache, objects };
    ensure!(held.are_disjoint() && cache.census()?.live == 300);
    // SAFETY: the objects are live, and leave the list.
    unsafe { cache.free_bulk(&core::mem::take(&mut held.objects)) };
    ensure!(cache.census()?.live == 0);
    Ok(())
}

pub fn remote_frees() -> Verdict {
    let (other, cache) =
        (another_core()?, heaps::heap().create(Spec::new("selftest", 104).flags(CacheFlags::NO_MERGE))?);
    for _ in 0..3 {
        let held = Held::take(&cache, 700)?;
        ensure!(held.are_disjoint() && cores::on(other, cpu::id) == other);
        cores::on(other, || drop(held));
        ensure!(cache.census()?.live == 0);
    }
    cache.shrink()?;
    ensure!(cache.info().slabs == 0);
    Ok(())
}

pub fn timer_interrupt() -> Verdict {
    let cache = TypedCache::new(heaps::heap(), "selftest", CacheFlags::NO_MERGE)?;
    let (served, wrong) = ([const { AtomicUsize::new(0) }; flagstone_boot::MAX_CPUS], AtomicUsize::new(0));
    let churn = |flags| {
        let objects: [_; 8] = core::array::from_fn(|n| cache.alloc([n; 9], flags).ok());
        let right = objects.iter().enumerate().all(|(n, object)| object.as_deref() == Some(&[n; 9]));
        wrong.fetch_add(usize::from(!right), Relaxed);
    };
    let handler = || {
        churn(AllocFlags::ATOMIC);
        wrong.fetch_add(usize::from(heaps::heap().platform().may_wait()), Relaxed);
        served[cpu::id()].fetch_add(1, Relaxed);
    };
    // The first core's thread uses the same cache meanwhile.
    let (deadline, all_served) =
        (timer::now() + Duration::from_secs(30), || smp::online().all(|cpu| served[cpu].load(Relaxed) >= 3));
    cores::with_tick(Duration::from_millis(2), handler, || {
        while !all_served() && timer::now() < deadline {
            churn(KERNEL);
            cpu::relax();
        }
    });
    ensure!(all_served() && wrong.into_inner() == 0 && cache.census()?.live == 0);
    Ok(())
}

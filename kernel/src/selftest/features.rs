//! Tests of what the allocators share. Those that need settings of their own use a spare
//! heap of the kernel's kind.

use core::alloc::Layout;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flagstone_boot::cpu::Mutex;
use flagstone_boot::layout::LINEAR;
use flagstone_boot::{cpu, smp};
use flagstone_slab::{
    AllocError, AllocFlags, BugKind, CacheFlags, Error, Group, Observer, Refused, Report, ShrinkRequest, Shrinker, Spec,
};

use super::{Held, Verdict, ensure, needs, needs_mib, on_spare};
use crate::allocator::{Allocator, Features};
use crate::cores;
use crate::memory::heaps::{self, Heap};
use crate::memory::pages::{self, BUDDY, DMA_LIMIT, pointer};
use crate::memory::{platform, spare};

const KERNEL: AllocFlags = AllocFlags::KERNEL;

pub fn numa() -> Verdict {
    needs(pages::machine().nodes > 1, "a second node")?;
    let cache = heaps::heap().create(Spec::new("selftest", 256))?;
    let has_memory = |node| pages::zones().any(|zone| zone.node == node && zone.free > zone.marks.min + 64);
    let mut held = Held::take(&cache, 0)?;
    for node in (0..pages::machine().nodes).filter(|&node| has_memory(node)) {
        held.objects.push(cache.alloc_node(KERNEL | AllocFlags::THISNODE, node)?);
        let block = heaps::heap().kmalloc_node(Layout::new::<[u8; 20_000]>(), KERNEL, node)?;
        let homes = [held.objects.last().copied(), Some(block)].map(|object| object.and_then(pages::node_of));
        // SAFETY: the block has just been allocated.
        unsafe { heaps::heap().kfree(block.as_ptr()) };
        ensure!(homes == [Some(node); 2]);
    }
    // Each core frees objects of another's, and must still get local ones. SLUB takes over the slabs that
    // it frees to, so there it has to ask.
    let flags = if heaps::chosen() == Allocator::Slub { KERNEL | AllocFlags::THISNODE } else { KERNEL };
    for cpu in smp::online().filter(|&cpu| has_memory(cores::node(cpu))) {
        cores::on(cpu, || drop(held));
        held = Held::take(&cache, 0)?;
        cores::on(cpu, || held.add(40, flags))?;
        let mut in_slabs = held.objects.iter().filter(|object| !heaps::heap().is_guarded(object.addr().get()));
        ensure!(in_slabs.all(|&object| pages::node_of(object) == Some(cores::node(cpu))));
    }
    ensure!(cache.alloc_node(KERNEL, pages::machine().nodes) == Err(AllocError::BadNode));
    Ok(())
}

pub fn dma() -> Verdict {
    needs(pages::machine().memory[0].range.start < DMA_LIMIT, "memory below 4 GiB")?;
    let cache = heaps::heap().create(Spec::new("selftest", 300).flags(CacheFlags::DMA))?;
    let (held, block) = (Held::take(&cache, 50)?, heaps::heap().kmalloc(100, KERNEL | AllocFlags::DMA)?);
    let class = heaps::whatis(block.addr().get())?.and_then(|found| found.cache);
    // SAFETY: the block has just been allocated.
    unsafe { heaps::heap().kfree(block.as_ptr()) };
    ensure!(held.addresses().chain([block.addr().get()]).all(|address| address - LINEAR < DMA_LIMIT));
    ensure!(class.is_some_and(|class| class.starts_with("dma-kmalloc")));
    Ok(())
}

/// Runs a test on a spare heap, with nearly all free memory counted as the reserve.
fn short_of_memory(test: impl FnOnce(&'static Heap) -> Verdict) -> Verdict {
    needs_mib(2)?;
    on_spare(
        |_| (),
        |heap| {
            // Running out is the point here, and not worth a warning.
            let level = log::max_level();
            log::set_max_level(level.min(log::LevelFilter::Error));
            let spare = || pages::zones().map(|zone| zone.free.saturating_sub(zone.marks.min)).sum::<usize>();
            // Zones share the reserve by size, not by what they have free, so close in on the figure.
            let mut reserve = 0;
            while let excess @ 257.. = spare() {
                reserve += excess - 128;
                cpu::masked(|| BUDDY.set_reserve(reserve));
            }
            let verdict = test(heap);
            pages::set_reserve();
            log::set_max_level(level);
            verdict
        },
    )
}

/// Allocates until that fails, into a list that has the room already.
fn exhaust(held: &mut Held, flags: AllocFlags) -> bool {
    held.add(held.objects.capacity() - held.objects.len(), flags) == Err(AllocError::OutOfMemory)
}

/// An empty list with room for more objects than there is memory for. Under pressure the kernel's
/// own heap is short too, so it is made beforehand.
fn roomy() -> alloc::vec::Vec<core::ptr::NonNull<u8>> {
    alloc::vec::Vec::with_capacity(4096)
}

pub fn out_of_memory() -> Verdict {
    /// Gives up one large block of a spare heap.
    struct Hoard(Mutex<Option<usize>>);
    impl Shrinker for Hoard {
        fn shrink(&self, _: ShrinkRequest) -> usize {
            let Some(block) = self.0.lock().take() else { return 0 };
            // SAFETY: the block is a live one of that heap, and is taken only once.
            unsafe { spare::heap_of(heaps::chosen()).kfree(pointer(block)) };
            1
        }
    }
    static HOARD: Hoard = Hoard(Mutex::new(None));
    let objects = roomy();
    short_of_memory(|heap| {
        let cache = heap.create(Spec::new("selftest", 2048))?;
        *HOARD.0.lock() = Some(heap.kmalloc(64 << 10, KERNEL)?.addr().get());
        heap.register_shrinker(&HOARD)?;
        let mut held = Held { cache: &cache, objects };
        let (spared, before) = (exhaust(&mut held, AllocFlags::NOWAIT) && HOARD.0.lock().is_some(), held.objects.len());
        let reclaimed = exhaust(&mut held, KERNEL) && HOARD.shrink(ShrinkRequest::default()) == 0;
        heap.unregister_shrinker(&HOARD);
        ensure!(spared && reclaimed && held.objects.len() > before);
        // What another core has parked is found too.
        cores::on(smp::online().last().unwrap_or(0), || held.free(1));
        ensure!(held.add(1, KERNEL).is_ok());
        Ok(())
    })
}

pub fn reserve() -> Verdict {
    let (ordinary, privileged) = (roomy(), roomy());
    short_of_memory(|heap| {
        let cache = heap.create(Spec::new("selftest", 1024))?;
        let (mut ordinary, mut privileged) =
            (Held { cache: &cache, objects: ordinary }, Held { cache: &cache, objects: privileged });
        ensure!(exhaust(&mut ordinary, KERNEL));
        privileged.add(3, AllocFlags::ATOMIC)?;
        privileged.add(3, AllocFlags::MEMALLOC)?;
        privileged.free(1);
        ensure!(ordinary.add(1, KERNEL) == Err(AllocError::OutOfMemory));
        Ok(())
    })
}

pub fn merging() -> Verdict {
    let merges = heaps::chosen().has(Features::SLABS);
    for merge in [true, false] {
        on_spare(
            |config| config.merge = merge,
            |heap| {
                let (first, second) = (heap.create(Spec::new("first", 100))?, heap.create(Spec::new("second", 104))?);
                ensure!(second.info().refcount == if merge && merges { 2 } else { 1 });
                let held = Held::take(&second, 20)?;
                first.destroy()?;
                ensure!(held.are_disjoint() && heap.find("first").is_none() && &*second.info().name == "second");
                Ok(())
            },
        )?;
    }
    Ok(())
}

pub fn accounting() -> Verdict {
    static GROUP: Group = Group::new(0);
    let cache = heaps::heap().create(Spec::new("selftest", 128).flags(CacheFlags::ACCOUNT))?;
    let mut held = Held::take(&cache, 11)?;
    held.free(11);
    GROUP.set_limit(usize::MAX);
    platform::select_group(Some(&GROUP));
    let first = held.add(1, KERNEL).map(|()| GROUP.usage());
    GROUP.set_limit(10 * GROUP.usage());
    let over = held.add(10, KERNEL);
    platform::select_group(None);
    ensure!(first? >= 128 && over == Err(AllocError::OverLimit) && held.objects.len() == 10);
    cores::on(smp::online().last().unwrap_or(0), || drop(held));
    ensure!(GROUP.usage() == 0 && GROUP.peak() == GROUP.limit());
    Ok(())
}

/// Notes the kind of each bug that a test commits on purpose.
struct Quiet;

static CAUGHT: AtomicUsize = AtomicUsize::new(0);

impl Observer for Quiet {
    fn report(&self, report: &Report) {
        CAUGHT.fetch_add(1 << (8 * report.kind as usize), Relaxed);
    }
}

/// Whether just one bug has been reported since the last call, and of this kind.
fn caught(kind: BugKind) -> bool {
    CAUGHT.swap(0, Relaxed) == 1 << (8 * kind as usize)
}

pub fn usercopy() -> Verdict {
    on_spare(
        |config| config.observer = &Quiet,
        |heap| {
            let cache =
                heap.create(Spec::new("selftest", 100).usercopy(16, 32).flags(CacheFlags::CONSISTENCY_CHECKS))?;
            let held = Held::take(&cache, 1)?;
            // SAFETY: no cache is being destroyed.
            let check =
                |offset, len| unsafe { heap.check_usercopy(held.objects[0].as_ptr().wrapping_add(offset), len) };
            ensure!(check(16, 32).is_ok());
            ensure!(check(16, 33) == Err(Error::Usercopy) && caught(BugKind::Usercopy));
            Ok(())
        },
    )
}

pub fn statistics() -> Verdict {
    on_spare(
        |config| config.statistics = true,
        |heap| {
            let cache = heap.create(Spec::new("selftest", 512))?;
            drop(Held::take(&cache, 100)?);
            cache.shrink()?;
            let counted = cache.info().statistics.unwrap_or_default();
            ensure!(counted.allochit + counted.allocmiss == 100 && counted.freehit + counted.freemiss == 100);
            ensure!(counted.high_mark >= 100 && counted.num_active == 0);
            // As in Linux, SLAB counts only the slabs that its reaper releases.
            let reaped = if heaps::chosen() == Allocator::Slab { 0 } else { counted.grown };
            ensure!(counted.grown > 0 && counted.reaped == reaped);
            Ok(())
        },
    )
}

pub fn heap_bugs() -> Verdict {
    on_spare(
        |config| config.observer = &Quiet,
        |heap| {
            let cache = heap.create(Spec::new("selftest", 64).flags(CacheFlags::RED_ZONE | CacheFlags::STORE_USER))?;
            let [kept, overflowed, freed] = [cache.alloc(KERNEL)?, cache.alloc(KERNEL)?, cache.alloc(KERNEL)?];
            // SAFETY: the cache is debugged, so the byte is in a red zone, and the bad frees are caught.
            unsafe {
                pointer(overflowed.addr().get() + 64).write(0);
                cache.free(overflowed);
                ensure!(caught(BugKind::RedzoneOverwritten));
                (0..2).for_each(|_| cache.free(freed));
                ensure!(caught(BugKind::DoubleFree));
                cache.free(kept.add(8));
                ensure!(caught(BugKind::InvalidFree));
            }
            let Err(Refused { value: cache, error }) = cache.destroy() else { return Err(Error::InUse(0).into()) };
            ensure!(error == Error::InUse(1) && caught(BugKind::ObjectsRemaining));
            // SAFETY: it is live.
            unsafe { cache.free(kept) };
            Ok(())
        },
    )
}

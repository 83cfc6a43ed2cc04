//! Tests of what is SLAB's alone. They use a spare SLAB heap, whichever the kernel's is.

use alloc::format;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::time::Duration;

use flagstone_boot::{cpu, smp};
use flagstone_slab::{AllocFlags, Error, Policy, Spec};

use super::{Held, Verdict, another_core, ensure, needs, needs_mib, on_spare_of, shown};
use crate::allocator::Allocator;
use crate::cores;
use crate::memory::heaps::Heap;
use crate::memory::pages;

/// A heap as on the machine where Linux's tables were recorded.
fn on_slab(test: impl FnOnce(&'static Heap) -> Verdict) -> Verdict {
    on_spare_of(Allocator::Slab, |config| config.slab_max_order = Some(1), test)
}

pub fn slab_layouts() -> Verdict {
    on_slab(|heap| {
        let constructed = |size| Spec::new("selftest", size).ctor(|_| ());
        for (spec, layout) in
            [(Spec::new("selftest", 256), "objfreelist"), (constructed(512), "off-slab"), (constructed(32), "on-slab")]
        {
            let cache = heap.create(spec)?;
            let mut held = Held::take(&cache, 300)?;
            held.free(150);
            cache.shrink()?;
            held.add(200, AllocFlags::KERNEL)?;
            ensure!(shown(&cache, "layout") == layout && held.are_disjoint() && heap.validate()? == 0);
        }
        Ok(())
    })
}

pub fn slab_colours() -> Verdict {
    on_slab(|heap| {
        // Three of these leave 256 bytes of a page over, which makes four colours.
        let cache = heap.create(Spec::new("selftest", 1280))?;
        let held = Held::take(&cache, 3 * 5)?;
        let first = |slab: &[core::ptr::NonNull<u8>]| slab.iter().map(|object| object.addr().get() % 4096).min();
        ensure!(held.objects.chunks(3).filter_map(first).eq([64, 128, 192, 0, 64]));
        Ok(())
    })
}

/// Takes every step that was recorded from Linux, each on the core that it was recorded on.
pub fn slab_linux_steps() -> Verdict {
    const STEPS: &str = include_str!("../../../slab/tests/heap/recorded/slab-steps.csv");
    needs(
        smp::online().eq(0..4) && cores::areas().len() == 4 && pages::machine().nodes == 1,
        "just 4 cores and 1 node",
    )?;
    needs_mib(48)?;
    on_slab(|heap| {
        let rows: Vec<Vec<_>> = STEPS.lines().skip(1).map(|line| line.split(',').collect()).collect();
        for run in rows.chunk_by(|_, next| next[1] != "create") {
            let number = |word: &str| word.parse().unwrap_or(usize::MAX);
            let cache = heap.create(Spec::new("selftest", number(run[0][0])))?;
            let mut held = Held::take(&cache, 0)?;
            for row in run {
                let (op, count) = (row[1], number(row[3]));
                cores::on(number(row[2]), || match op {
                    "alloc" => Ok(held.add(count, AllocFlags::KERNEL)?),
                    "shrink" => cache.shrink(),
                    _ => {
                        let turn = |held: &mut Held| (op == "free-newest").then(|| held.objects.reverse());
                        turn(&mut held);
                        held.free(count);
                        turn(&mut held);
                        Ok(())
                    }
                })?;
                let [shared, full, partial, free, objects] = [8, 9, 10, 11, 12].map(|column| row[column]);
                let linux = format!(
                    " avail={}\nshared_avail={shared} slabs_full={full} slabs_partial={partial} slabs_free={free} free_objects={objects}\n",
                    row[4..8].join(",")
                );
                ensure!(format!("{}", cache.show()).contains(&linux));
            }
        }
        ensure!(rows.len() == 315);
        Ok(())
    })
}

pub fn slab_reaping() -> Verdict {
    on_slab(|heap| {
        let cache = heap.create(Spec::new("selftest", 1024))?;
        drop(Held::take(&cache, 60)?);
        let (parked, mut seconds) = (shown(&cache, "avail"), (2..).step_by(2));
        let mut round = || heap.reap(Duration::from_secs(seconds.next().unwrap_or(0)));
        round()?;
        ensure!(shown(&cache, "avail") == parked);
        round()?;
        ensure!(shown(&cache, "avail") != parked);
        (0..30).try_for_each(|_| round())?;
        ensure!(cache.info().slabs == 0);
        Ok(())
    })
}

pub fn slab_tuning() -> Verdict {
    let other = another_core()?;
    on_slab(|heap| {
        let cache = heap.create(Spec::new("selftest", 64))?;
        let (done, sound) = (AtomicBool::new(false), AtomicBool::new(true));
        let to = |limit| Policy::arrays(limit, limit / 2, limit % 3);
        cores::run([0, other].into_iter(), || {
            if cpu::id() == 0 {
                sound.fetch_and([40, 2, 9].into_iter().all(|limit| cache.set_policy(to(limit)).is_ok()), Relaxed);
                done.store(true, Relaxed);
            }
            while !done.load(Relaxed) {
                sound.fetch_and(Held::take(&cache, 50).is_ok_and(|held| held.are_disjoint()), Relaxed);
                cpu::relax();
            }
        });
        ensure!(sound.into_inner() && matches!(cache.set_policy(to(1)), Err(Error::BadTunables(_))));
        ensure!(cache.info().policy == to(9) && heap.validate()? == 0);
        Ok(())
    })
}

pub fn slab_alien_arrays() -> Verdict {
    let has_memory = |node| pages::zones().any(|zone| zone.node == node && zone.free > zone.reserve + 256);
    let node = |cpu: usize| Some(cores::node(cpu)).filter(|&node| has_memory(node));
    let far = smp::online().find(|&cpu| node(0).is_some() && node(cpu).is_some() && node(cpu) != node(0));
    needs(far.is_some(), "cores and memory on a second node")?;
    on_slab(|heap| {
        let cache = heap.create(Spec::new("selftest", 128))?;
        let mut held = Held::take(&cache, 13)?;
        cores::on(far.unwrap_or(0), || held.free(12));
        ensure!(cache.info().shared_avail == 0);
        cores::on(far.unwrap_or(0), || held.free(1));
        ensure!(cache.info().shared_avail == 12);
        Ok(())
    })
}

//! The tests that run on every boot, written once for every allocator.

mod caches;
mod features;
mod guard;
mod machine;
mod slab;

use alloc::collections::BTreeSet;
use alloc::string::String;
use alloc::vec::Vec;
use core::ptr::NonNull;

use flagstone_boot::{println, smp};
use flagstone_slab::{AllocError, AllocFlags, Config, Error};

use crate::allocator::Allocator;
use crate::memory::heaps::{self, Heap, KmemCache};
use crate::memory::{pages, platform, reaper, room, spare, watch};
use crate::pattern;

/// Why a test did not pass.
enum Stop {
    /// What did not hold, and where.
    Failed(&'static str, &'static core::panic::Location<'static>),
    Error(Error),
    /// What the machine lacks.
    Skipped(&'static str),
}

impl<E: Into<Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

type Verdict<T = ()> = Result<T, Stop>;

/// Fails the test unless a condition holds.
macro_rules! ensure {
    ($condition:expr) => {
        if !$condition {
            return Err($crate::selftest::Stop::Failed(stringify!($condition), core::panic::Location::caller()));
        }
    };
}
use ensure;

/// Skips the test unless the machine has something.
fn needs(has: bool, what: &'static str) -> Verdict {
    if has { Ok(()) } else { Err(Stop::Skipped(what)) }
}

fn needs_mib(mib: usize) -> Verdict {
    needs(pages::free_pages() >= mib << 8, "more memory")
}

fn another_core() -> Verdict<usize> {
    smp::online().last().filter(|&cpu| cpu != 0).ok_or(Stop::Skipped("a second core"))
}

macro_rules! tests {
    ($($module:ident::$test:ident$(::<$B:ty>)?),* $(,)?) => { &[$((stringify!($test), $module::$test$(::<$B>)?)),*] };
}

type Test = (&'static str, fn() -> Verdict);

fn all_tests() -> &'static [Test] {
    tests![
        machine::page_permissions,
        machine::guard_pages,
        machine::buddy_split_and_merge,
        machine::cross_calls,
        caches::bootstrap,
        caches::kmalloc_classes,
        caches::krealloc,
        caches::global_allocator,
        caches::huge_vec,
        caches::bad_arguments,
        caches::constructors,
        caches::typed_caches,
        caches::bulk,
        caches::remote_frees,
        caches::timer_interrupt,
        features::numa,
        features::dma,
        features::out_of_memory,
        features::reserve,
        features::merging,
        features::accounting,
        features::usercopy,
        features::statistics,
        features::heap_bugs,
        slab::slab_layouts,
        slab::slab_colours,
        slab::slab_linux_steps,
        slab::slab_reaping,
        slab::slab_tuning,
        slab::slab_alien_arrays,
    ]
}

#[derive(Default)]
pub struct Tally {
    pub passed: usize,
    pub failed: usize,
    pub skipped: usize,
}

impl Tally {
    fn count(&mut self, name: &str, verdict: Verdict) {
        match verdict {
            Ok(()) => log::debug!("selftest {name}: ok"),
            Err(Stop::Skipped(what)) => println!("selftest {name}: skipped, needs {what}"),
            Err(Stop::Failed(condition, at)) => println!("selftest {name}: FAILED: {condition} ({at})"),
            Err(Stop::Error(error)) => println!("selftest {name}: FAILED: {error}"),
        }
        *match verdict {
            Ok(()) => &mut self.passed,
            Err(Stop::Skipped(_)) => &mut self.skipped,
            Err(_) => &mut self.failed,
        } += 1;
    }
}

/// Runs the tests whose names contain `pattern`, and then checks that they left nothing behind.
pub fn run(pattern: &str) -> Tally {
    const LAST: &str = "all_pages_returned";
    let (_paused, group) = (reaper::pause(), platform::select_group(None));
    let (before, bugs, mut tally) = (room::baseline(), watch::bugs(), Tally::default());
    for (name, test) in all_tests().iter().chain(guard::tests()).filter(|(name, _)| name.contains(pattern)) {
        tally.count(name, test());
    }
    let all_pages_returned = || {
        ensure!(heaps::heap().validate()? == 0 && pages::validate().is_ok() && watch::bugs() == bugs);
        ensure!(room::settled_pages() == before);
        Ok(())
    };
    if tally.passed + tally.failed > 0 || LAST.contains(pattern) {
        tally.count(LAST, all_pages_returned());
    }
    platform::select_group(group);
    println!("selftest: {} passed, {} failed", tally.passed, tally.failed);
    tally
}

/// Runs a test on a heap of its own, which starts from the default settings.
fn on_spare(change: impl FnOnce(&mut Config), test: impl FnOnce(&'static Heap) -> Verdict) -> Verdict {
    on_spare_of(heaps::chosen(), change, test)
}

fn on_spare_of(
    allocator: Allocator,
    change: impl FnOnce(&mut Config),
    test: impl FnOnce(&'static Heap) -> Verdict,
) -> Verdict {
    let mut config = Config::new();
    config.observer = &watch::Kernel;
    change(&mut config);
    // SAFETY: the tests keep nothing of the heap, and run on the first core.
    let (verdict, leaked_pages) = match unsafe { spare::lend(allocator, config, test) } {
        Err(Error::Alloc(AllocError::OutOfMemory)) => return needs(false, "more memory"),
        result => result?,
    };
    verdict?;
    ensure!(leaked_pages == 0);
    Ok(())
}

/// Objects of one cache, which are freed when this is dropped.
struct Held<'a> {
    cache: &'a KmemCache,
    objects: Vec<NonNull<u8>>,
}

// SAFETY: objects may be freed on any core.
unsafe impl Send for Held<'_> {}

impl<'a> Held<'a> {
    fn take(cache: &'a KmemCache, count: usize) -> Result<Self, AllocError> {
        let mut held = Self { cache, objects: Vec::with_capacity(count) };
        held.add(count, AllocFlags::KERNEL).map(|()| held)
    }

    fn add(&mut self, count: usize, flags: AllocFlags) -> Result<(), AllocError> {
        (0..count).try_for_each(|_| self.cache.alloc(flags).map(|object| self.objects.push(object)))
    }

    /// Frees the first `count`.
    fn free(&mut self, count: usize) {
        // SAFETY: the objects are live, and leave the list.
        self.objects.drain(..count).for_each(|object| unsafe { self.cache.free(object) });
    }

    fn addresses(&self) -> impl Iterator<Item = usize> + Clone {
        self.objects.iter().map(|object| object.addr().get())
    }

    /// Fills every object, and then sees whether any has overwritten another.
    fn are_disjoint(&self) -> bool {
        let size = self.cache.object_size();
        // SAFETY: the objects are ours.
        let intact = unsafe {
            self.objects.iter().for_each(|&object| pattern::fill(object, size));
            self.objects.iter().all(|&object| pattern::holds(object, size))
        };
        intact && self.addresses().collect::<BTreeSet<_>>().len() == self.objects.len()
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.free(self.objects.len());
    }
}

/// The first value that `show` gives a key.
fn shown(cache: &KmemCache, key: &str) -> String {
    let text = alloc::format!("{}", cache.show());
    text.split_whitespace().find_map(|word| word.strip_prefix(key)?.strip_prefix('=')).unwrap_or_default().into()
}

//! A model check, with loom, of frees from other CPUs racing with the freezing, unfreezing and
//! release of a slab. It runs the real heap, with loom's atomics for the slabs' state and loom's
//! locks for the nodes'. Run it with `RUSTFLAGS='--cfg loom' cargo test --lib model_check`.

extern crate std;

use core::ptr::NonNull;
use std::boxed::Box;
use std::sync::Mutex;
use std::vec::Vec;

use loom::cell::UnsafeCell;

use crate::api::config::Config;
use crate::api::flags::AllocFlags;
use crate::api::platform::{Cpus, PageDescriptor, PageRequest, Pages};
use crate::api::spec::Spec;
use crate::backend::contract::Inspect;
use crate::backend::slub::Slub;
use crate::raw::memory::at;
use crate::raw::page::Page;
use crate::raw::slab::EmptySlabs;
use crate::{Heap, KmemCache};

const PAGES: usize = 32;
/// Two objects fill a slab.
const SIZE: usize = 2048;

loom::thread_local!(static CPU: core::cell::Cell<usize> = core::cell::Cell::new(0));

#[repr(align(4096))]
struct Frame(#[expect(dead_code, reason = "the heap reaches it by its address")] core::cell::UnsafeCell<[u8; 4096]>);

struct Model {
    memory: Vec<Frame>,
    descriptors: Vec<Page>,
    /// Pages are never reused, so that the order of the threads cannot change which one is next.
    used: Mutex<Vec<bool>>,
    /// Stands for each object's bytes, so that loom sees every holder's and the page allocator's
    /// accesses, and complains unless the heap has ordered them.
    contents: Vec<UnsafeCell<()>>,
}

// SAFETY: loom runs one thread at a time.
unsafe impl Sync for Model {}

impl Model {
    fn new() -> Self {
        Self {
            memory: (0..PAGES).map(|_| Frame([0; 4096].into())).collect(),
            descriptors: (0..PAGES).map(|_| Page::default()).collect(),
            used: Mutex::default(),
            contents: (0..2 * PAGES).map(|_| UnsafeCell::new(())).collect(),
        }
    }

    fn offset(&self, address: usize) -> usize {
        address.wrapping_sub(self.memory.as_ptr().addr())
    }

    fn touch(&self, address: usize) {
        assert!(self.used.lock().unwrap()[self.offset(address) / 4096], "the page has been released");
        self.contents[self.offset(address) / SIZE].with_mut(|_| ());
    }
}

// SAFETY: each thread is one CPU, and only the last one left stands in for others.
unsafe impl Cpus for Model {
    fn cpu_count(&self) -> usize {
        3
    }

    fn masked<T>(&self, f: impl FnOnce(usize) -> T) -> T {
        f(CPU.with(core::cell::Cell::get))
    }

    fn may_wait(&self) -> bool {
        true
    }

    fn on_cpu(&self, _: usize, f: &mut (dyn FnMut() + Send)) {
        f();
    }
}

// SAFETY: each page is handed out once, and has its descriptor.
unsafe impl Pages for Model {
    fn alloc_pages(&self, order: u8, _: PageRequest) -> Option<NonNull<u8>> {
        let mut used = self.used.lock().unwrap();
        assert!(order == 0 && used.len() < PAGES);
        used.push(true);
        NonNull::new(self.memory.as_ptr().wrapping_add(used.len() - 1).cast_mut().cast())
    }

    unsafe fn free_pages(&self, block: NonNull<u8>, _: u8, _: usize) {
        [0, SIZE].into_iter().for_each(|offset| self.touch(block.addr().get() + offset));
        self.used.lock().unwrap()[self.offset(block.addr().get()) / 4096] = false;
    }

    fn contains(&self, address: usize) -> bool {
        self.offset(address) < PAGES * 4096
    }

    unsafe fn descriptor(&self, address: usize) -> NonNull<PageDescriptor> {
        NonNull::from(&self.descriptors[self.offset(address) / 4096]).cast()
    }

    fn node_pages(&self, _: usize) -> usize {
        PAGES
    }
}

type Cache = &'static KmemCache<Model, Slub>;

fn alloc(cache: Cache) -> usize {
    let object = cache.alloc(AllocFlags::NOWAIT).unwrap().addr().get();
    cache.any.heap.machine.platform.touch(object);
    object
}

fn free(cache: Cache, object: usize) {
    cache.any.heap.machine.platform.touch(object);
    // SAFETY: the scenarios free each object once.
    unsafe { cache.free(NonNull::new_unchecked(at(object))) };
}

/// Runs a scenario under every schedule. It returns the objects that are still live.
fn check(scenario: fn(Cache) -> Vec<usize>) {
    let mut model = loom::model::Builder::new();
    model.max_branches = 100_000;
    let run = move || {
        let owner = Box::into_raw(Box::new(Heap::<Model, Slub>::new(Model::new())));
        // SAFETY: the heap is ours, and is dropped only after its last use.
        let heap = unsafe { &*owner };
        // SAFETY: nobody else has the heap yet.
        unsafe { heap.init(Config { slub_max_order: 0, ..Config::new() }) }.unwrap();
        let cache: Cache = Box::leak(Box::new(heap.create(Spec::new("model", SIZE)).unwrap()));
        let before = heap.pages();

        let mut live = scenario(cache);
        live.sort_unstable();
        assert!(live.windows(2).all(|pair| pair[0] != pair[1]), "an object was handed out twice");
        assert!(cache.part.validate(cache.any.context(), cache.any.heap.machine.all_cpus().unwrap()).is_ok());
        live.into_iter().for_each(|object| free(cache, object));
        cache.shrink().unwrap();
        assert_eq!((heap.pages(), cache.info().slabs), (before, 0));
        // SAFETY: nothing uses the heap any more.
        drop(unsafe { Box::from_raw(owner) });
    };
    model.check(move || spawn(run).join().unwrap());
}

/// Loom's own stacks are too small for a heap.
fn spawn(f: impl FnOnce() + Send + 'static) -> loom::thread::JoinHandle<()> {
    loom::thread::Builder::new().stack_size(128 << 10).spawn(f).unwrap()
}

/// Frees objects on another CPU, while the caller goes on.
fn remotely(cpu: usize, cache: Cache, objects: Vec<usize>) -> loom::thread::JoinHandle<()> {
    spawn(move || {
        CPU.with(|id| id.set(cpu));
        objects.into_iter().for_each(|object| free(cache, object));
    })
}

fn take(cache: Cache, count: usize) -> Vec<usize> {
    (0..count).map(|_| alloc(cache)).collect()
}

fn finish<const N: usize>(threads: [loom::thread::JoinHandle<()>; N], live: Vec<usize>) -> Vec<usize> {
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    live
}

/// Unfreezes the calling CPU's slabs, and releases what that leaves empty.
fn flush(cache: Cache) {
    let mut empty = EmptySlabs::new();
    cache.any.heap.machine.masked(|cpu| cache.part.flush_cpu(cache.any.context(), cpu, &mut empty));
    cache.part.slabs.release_slabs(cache.any.context(), empty);
}

#[test]
fn frees_race_with_the_owner_taking_the_list_or_letting_the_slab_go() {
    check(|cache| {
        let objects = take(cache, 2);
        finish([1, 2].map(|cpu| remotely(cpu, cache, [objects[cpu - 1]].into())), take(cache, 2))
    });
}

#[test]
fn frees_race_to_freeze_a_full_slab_and_to_unfreeze_and_release_it() {
    check(|cache| {
        let objects = take(cache, 5);
        let threads = [remotely(1, cache, [objects[0], objects[2]].into()), remotely(2, cache, [objects[1]].into())];
        finish(threads, objects[3..].into())
    });
}

#[test]
fn the_last_free_races_with_the_owner_unfreezing() {
    check(|cache| {
        let thread = remotely(1, cache, take(cache, 1));
        flush(cache);
        finish([thread], Vec::new())
    });
}

#[test]
fn the_free_that_would_release_a_slab_races_with_a_cpu_freezing_it() {
    check(|cache| {
        let objects = take(cache, 1);
        flush(cache);
        finish([remotely(1, cache, objects)], take(cache, 3))
    });
}

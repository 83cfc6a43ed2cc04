//! Rust's own containers in a heap and in named caches. It needs nightly Rust, or `RUSTC_BOOTSTRAP=1`.

#![feature(allocator_api)]

use std::sync::Arc;

use flagstone_slab::{AllocFlags, Arena, CacheFlags, OneLock, Slub, Spec, StaticCache};

static mut MEMORY: [u8; 8 << 20] = [0; _];
// SAFETY: the arena is a static, and nothing else uses the memory.
static ARENA: Arena<Slub> = unsafe { Arena::new(&raw mut MEMORY) };

#[test]
fn a_box_and_a_vector_live_in_a_named_cache() {
    let cache = ARENA.heap().unwrap().create(Spec::new("words", 64).flags(CacheFlags::DEBUG)).unwrap();
    let boxed = Box::new_in([7u64; 8], &*cache);
    let mut words = Vec::new_in(cache.with_flags(AllocFlags::ATOMIC));
    (0..8u64).for_each(|n| words.push(n));
    assert!(words.try_reserve(1).is_err(), "an object has room for eight");
    assert_eq!((boxed[7], words[7], cache.census().unwrap().live), (7, 7, 2));
    drop((boxed, words));
    cache.destroy().unwrap();
}

#[test]
fn an_arc_lives_in_a_static_cache_with_room_for_its_counts() {
    type Inode = [u64; 20];
    static INODES: StaticCache<(usize, usize, Inode), OneLock, Slub> =
        StaticCache::new(|| ARENA.heap(), "inode", CacheFlags::NO_MERGE);
    let cache = INODES.get().unwrap();
    let inode = Arc::new_in([3u64; 20], cache.with_flags(AllocFlags::KERNEL));
    let other = inode.clone();
    assert_eq!(std::thread::spawn(move || other[19]).join().unwrap(), 3);
    assert_eq!(cache.census().unwrap().live, 1);
    drop(inode);
    assert_eq!(cache.census().unwrap().live, 0);
}

#[test]
fn a_vector_grows_and_shrinks_in_a_heap() {
    let heap = ARENA.heap().unwrap();
    let mut numbers = Vec::new_in(heap);
    (0..100_000u64).for_each(|n| numbers.push(n));
    numbers.truncate(3);
    numbers.shrink_to_fit();
    // SAFETY: the vector's block is live.
    assert_eq!((&numbers[..], unsafe { heap.ksize(numbers.as_ptr().cast()) }), (&[0, 1, 2][..], 32));
}

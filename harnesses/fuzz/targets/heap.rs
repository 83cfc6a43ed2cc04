//! Operations on a small heap. The first byte chooses the back end and its settings, and each four
//! after that are an operation.

#![no_main]

use std::alloc::Layout;
use std::ptr::{self, NonNull};
use std::time::Duration;

use flagstone_slab::*;

fn run<B: Backend>(settings: u8, operations: &[[u8; 4]]) {
    let mut config = Config::new();
    config.debug = CacheFlags::from_bits_truncate(u32::from(settings >> 4) << 5);
    (config.harden, config.init_on_free) = ((settings & 4 != 0).then_some(1), settings & 8 != 0);
    let mut memory = Vec::<u8>::with_capacity(2 << 20);
    // SAFETY: the arena does not move, and neither it nor its memory is used after this function.
    let arena = Box::new(unsafe {
        Arena::<B>::new(ptr::slice_from_raw_parts_mut(memory.as_mut_ptr(), 2 << 20)).with_config(config)
    });
    let Ok(heap) = arena.heap() else { return };
    let mut caches: Vec<Cache<OneLock, B>> = Vec::new();
    let mut live: Vec<(NonNull<u8>, usize, Option<usize>)> = Vec::new();
    let byte = |block: NonNull<u8>| (block.addr().get() >> 3) as u8;
    // SAFETY: each block is live, with its size and cache, until it is taken off the list.
    let free = |caches: &[Cache<OneLock, B>], (block, size, cache): (NonNull<u8>, usize, Option<usize>)| unsafe {
        assert!((0..size).step_by(7).all(|offset| block.add(offset).read() == byte(block)));
        cache.map_or_else(|| heap.kfree(block.as_ptr()), |cache| caches[cache].free(block));
    };
    for (now, &[operation, a, b, c]) in (0..).zip(operations) {
        let (a, b, c, first_new) = (usize::from(a), usize::from(b), usize::from(c), live.len());
        let (size, align, which) = (a << (b % 8), 1 << (c % 14), a % caches.len().max(1));
        match (operation % 8, caches.get(which)) {
            (0, _) => {
                let name = format!("c{now}");
                let spec =
                    Spec::new(&name, size).align(align).flags(CacheFlags::from_bits_truncate(b as u32 >> 3 & 0x13));
                caches.extend(heap.create(if c > 127 { spec.ctor(|_| ()) } else { spec }));
            }
            (1, Some(cache)) => {
                let objects = (0..b).map_while(|_| cache.alloc(AllocFlags::KERNEL).ok());
                live.extend(objects.map(|object| (object, cache.object_size(), Some(which))));
            }
            (2, _) => {
                let block = heap.kmalloc_layout(Layout::from_size_align(size, align).unwrap(), AllocFlags::KERNEL);
                live.extend(
                    block.inspect(|block| assert_eq!(block.addr().get() % align, 0)).map(|block| (block, size, None)),
                );
            }
            (3 | 4, _) => {
                (0..a.min(live.len())).for_each(|n| free(&caches, live.swap_remove((b + n * c) % live.len())))
            }
            (5, Some(cache)) => _ = cache.set_policy(Policy::arrays(b, c, a % 4)),
            (6, _) => _ = heap.reap(Duration::from_secs(now)),
            (7, Some(cache)) if b > 127 => {
                assert!(cache.map().is_ok_and(|map| map.to_string().lines().all(|line| line.len() <= 80)))
            }
            _ => heap.shrink().unwrap(),
        }
        // SAFETY: the blocks are new.
        live.iter().skip(first_new).for_each(|&(block, size, _)| unsafe { block.write_bytes(byte(block), size) });
    }
    assert_eq!(heap.validate(), Ok(0));
    live.into_iter().for_each(|block| free(&caches, block));
    caches.into_iter().for_each(|cache| cache.destroy().unwrap());
    // SAFETY: nothing uses the heap any more.
    assert_eq!(unsafe { heap.teardown() }, 0);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((&settings, rest)) = bytes.split_first() {
        [run::<Slab>, run::<Slub>, run::<Slob>, run::<Sheaves>, run::<Tuned>][usize::from(settings % 5)](
            settings,
            rest.as_chunks().0,
        );
    }
});

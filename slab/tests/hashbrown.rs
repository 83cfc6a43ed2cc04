//! A heap as the allocator of hashbrown, which uses allocator-api2 0.2.

use flagstone_slab::{AllocFlags, Arena, Slub};
use hashbrown::{HashMap, HashSet};

static mut MEMORY: [u8; 8 << 20] = [0; _];
// SAFETY: the arena is a static, and nothing else uses the memory.
static ARENA: Arena<Slub> = unsafe { Arena::new(&raw mut MEMORY) };

#[test]
fn a_map_lives_in_the_heap_and_leaves_nothing() {
    let heap = ARENA.heap().unwrap();
    let used = || heap.usage().unwrap().used;
    let before = used();
    let mut squares = HashMap::new_in(heap);
    squares.extend((0..10_000u64).map(|n| (n, n * n)));
    assert_eq!(squares[&9999], 99_980_001);
    assert!(used() >= before + 160_000);
    let mut set = HashSet::<u64, _, _>::new_in(heap.with_flags(AllocFlags::ATOMIC));
    assert!(set.try_reserve(100).is_ok() && set.try_reserve(8 << 20).is_err());
    drop((squares, set));
    heap.shrink().unwrap();
    assert!(used() <= before);
}

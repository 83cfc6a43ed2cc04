//! Uses Flagstone as the global allocator, under threads and the standard collections.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::mpsc;
use std::thread;

use flagstone_slab::{AllocFlags, Arena, CacheFlags, Error, TypedCache};

#[global_allocator]
// SAFETY: the arena is a static, and the system's allocator does not use it.
static ARENA: Arena = unsafe { Arena::over(&std::alloc::System) };

fn main() -> Result<(), Error> {
    let heap = ARENA.heap()?;
    let tasks = TypedCache::new(heap, "task", CacheFlags::HWCACHE_ALIGN)?;
    let (sender, receiver) = mpsc::channel();
    let received = thread::scope(|scope| {
        for worker in 0..4 {
            let (sender, tasks) = (sender.clone(), &tasks);
            scope.spawn(move || {
                let names: HashMap<_, _> = (0..5000).map(|n| (n, format!("{worker}-{n}"))).collect();
                let queue: VecDeque<_> = names.into_iter().collect::<BTreeMap<_, _>>().into_values().collect();
                for name in queue {
                    sender.send(tasks.alloc(name, AllocFlags::KERNEL).expect("there is room")).expect("main listens");
                }
            });
        }
        drop(sender);
        receiver.iter().filter(|name| name.ends_with("-4999")).count()
    });
    let large = vec![7u8; 20 << 20];
    assert_eq!((received, tasks.census()?.live, heap.validate()?), (4, 0, 0));
    assert!(heap.pages() > large.len() / 4096);
    println!("adopted, with {} caches", heap.caches().count());
    Ok(())
}

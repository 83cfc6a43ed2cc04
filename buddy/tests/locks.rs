//! Counting the uses of the zones' locks.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use flagstone_buddy::{Buddy, CpuPages, Event, Region, Relax, Request, Zone};

static IS_HELD: AtomicBool = AtomicBool::new(false);
static HAS_WAITED: AtomicBool = AtomicBool::new(false);

enum Telltale {}

impl Relax for Telltale {
    fn relax() {
        HAS_WAITED.store(true, SeqCst);
        std::thread::yield_now();
    }
}

fn wait_for(flag: &AtomicBool) {
    while !flag.load(SeqCst) {
        std::thread::yield_now();
    }
}

fn hold_the_lock_until_somebody_waits(_: Event) {
    IS_HELD.store(true, SeqCst);
    wait_for(&HAS_WAITED);
}

#[test]
fn each_turn_of_a_zone_s_lock_and_each_wait_for_it_is_counted_once_asked() {
    let buddy: Buddy<Telltale> = Buddy::new();
    let region = Region::new(0, Box::leak(Box::new_uninit_slice(16384)), 1, Zone::Dma).unwrap();
    buddy.add(Box::leak(Box::new(region))).unwrap();
    buddy.set_cpus(Box::leak(Box::new([CpuPages::new()]))).unwrap();
    buddy.release(0..16384).unwrap();
    let request = Request::new().node(1);
    let counts = || -> Vec<_> {
        buddy.lock_counts().map(|(node, zone, counts)| (node, zone, counts.acquisitions, counts.contentions)).collect()
    };
    assert_eq!(counts(), []);

    buddy.count_locks();
    (0..5).for_each(|_| _ = buddy.alloc(0, request).unwrap());
    assert_eq!([counts(), counts()], [[(1, Zone::Dma, 5, 0)]; 2]);

    // Counting leaves the quick path on, so a CPU takes the lock once for each batch of 3. Its own lock's weak
    // try may fail for no reason, and then it does so once more.
    buddy.count_locks();
    (0..300).for_each(|_| _ = buddy.alloc(0, request.cpu(0)).unwrap());
    assert!((100..300).contains(&counts()[0].2), "{:?}", counts());

    // SAFETY: the watcher only waits.
    unsafe { buddy.watch(Some(hold_the_lock_until_somebody_waits)) };
    buddy.count_locks();
    std::thread::scope(|scope| {
        scope.spawn(|| buddy.alloc(0, request).unwrap());
        wait_for(&IS_HELD);
        buddy.alloc(0, request).unwrap();
    });
    assert_eq!(counts(), [(1, Zone::Dma, 2, 1)]);
}

//! `Relax` is safe to implement, so the allocator must outlast one that panics.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Barrier;

use flagstone_buddy::{Buddy, CpuPages, Event, Region, Relax, Request, Zone};

enum Impatient {}

impl Relax for Impatient {
    fn relax() {
        resume_unwind(Box::new("the lock is taken"));
    }
}

/// Is passed twice: when another thread has the zone's lock, and when that may go on.
static GATE: Barrier = Barrier::new(2);

fn hold_the_lock(event: Event) {
    if matches!(event, Event::Take { .. }) {
        GATE.wait();
        GATE.wait();
    }
}

#[test]
fn a_call_that_panics_while_it_waits_for_a_lock_loses_no_frame() {
    let buddy: Buddy<Impatient> = Buddy::new();
    let region = Region::new(0, Box::leak(Box::new_uninit_slice(64)), 0, Zone::Normal).unwrap();
    buddy.add(Box::leak(Box::new(region))).unwrap();
    buddy.set_cpus(Box::leak(Box::new([CpuPages::new()]))).unwrap();
    buddy.release(0..32).unwrap();
    let any = Request::new();
    let (block, run) = (buddy.alloc(2, any).unwrap(), buddy.alloc_exact(5, 1, any).unwrap());

    // SAFETY: the watcher only waits. The block and the run are this allocator's, and each is freed once:
    // the calls that panic free nothing.
    unsafe {
        buddy.watch(Some(hold_the_lock));
        let calls: [&dyn Fn(); 7] = [
            &|| _ = buddy.release(32..64),
            &|| _ = buddy.alloc(0, any.cpu(0)),
            &|| _ = buddy.alloc_exact(3, 1, any),
            &|| _ = buddy.free(block, Some(0)),
            &|| _ = buddy.resize_exact(run, 5, 2, any),
            &|| _ = buddy.free_exact(run, 5),
            &|| buddy.drain(),
        ];
        let (panicked, page) = std::thread::scope(|scope| {
            let holder = scope.spawn(|| buddy.alloc(0, any).unwrap());
            GATE.wait();
            let panicked = calls.map(|call| catch_unwind(AssertUnwindSafe(call)).is_err());
            GATE.wait();
            (panicked, holder.join().unwrap())
        });
        assert_eq!(panicked, [true; 7]);
        buddy.watch(None);
        buddy.release(32..64).unwrap();
        [block, page].into_iter().for_each(|block| buddy.free(block, None).unwrap());
        buddy.free_exact(run, 5).unwrap();
    }
    assert_eq!((buddy.alloc(6, any).unwrap().frame(), buddy.validate()), (0, Ok(())));
}

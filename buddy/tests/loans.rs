//! Frames that leave the allocator again.

use flagstone_buddy::{Buddy, Error, Region, Request, State, Zone};

fn region(first: usize, frames: usize) -> Region {
    Region::new(first, Box::leak(Box::new_uninit_slice(frames)), 0, Zone::Normal).unwrap()
}

#[test]
fn a_lent_region_merges_with_no_other_and_goes_once_it_is_all_free() {
    let buddy: Buddy = Buddy::ungrouped();
    let (low, high) = (region(64, 16), region(80, 16));
    // SAFETY: the regions are leaked and apart, none is added, and the run is freed with its length.
    unsafe {
        assert_eq!([region(0, 12), region(8, 16)].map(|odd| buddy.lend(&odd)), [Err(Error::BadRange); 2]);
        for _ in 0..2 {
            assert_eq!([buddy.lend(&low), buddy.lend(&high)], [Ok(()); 2]);
            assert!(buddy.alloc(5, Request::new()).is_err() && buddy.alloc_exact(17, 1, Request::new()).is_err());
            let run = buddy.alloc_exact(3, 1, Request::new()).unwrap();
            assert_eq!((run.frame(), buddy.recall(&low), buddy.recall(&high)), (64, false, true));
            assert_eq!((buddy.total_frames(), buddy.free_frames(), buddy.validate()), (16, 13, Ok(())));
            buddy.free_exact(run, 3).unwrap();
            assert!(buddy.recall(&low) && buddy.alloc(0, Request::new()).is_err());
        }
    }
}

#[test]
fn frames_are_reserved_as_near_as_they_can_be() {
    let buddy: Buddy = Buddy::ungrouped();
    buddy.add(Box::leak(Box::new(region(0, 65)))).unwrap();
    buddy.release(0..65).unwrap();
    assert_eq!(
        [(1, 0), (3, 63), (40, 0)].map(|(frames, near)| buddy.reserve_near(frames, near)),
        [Ok(0), Ok(61), Ok(1)]
    );
    assert_eq!([buddy.reserve_near(21, 0), buddy.reserve_near(1, 65)], [Err(Error::OutOfMemory), Err(Error::BadRange)]);
    assert_eq!((buddy.total_frames(), buddy.page(62).unwrap().state()), (21, State::Reserved));
    buddy.release(0..41).unwrap();
    assert_eq!((buddy.free_frames(), buddy.validate()), (62, Ok(())));
}

//! A snapshot of a cache's slabs and free objects.

use flagstone_slab::*;

use crate::machine::*;

on_all!(a_snapshot_agrees_with_whatis_about_every_object);

fn a_snapshot_agrees_with_whatis_about_every_object<B: Backend>() {
    let heap = Plan::two_nodes(16 * MIB).boot::<B>();
    let (cache, other) = (heap.cache("walked", 200), heap.cache("other", 3000));
    let (objects, strangers) = (cache.take(300), other.take(30));
    (0..4).for_each(|cpu| on(cpu, || cache.give(objects[cpu * 50..][..50].iter().copied().step_by(2))));
    let address = |object: &_| std::ptr::NonNull::<u8>::addr(*object).get();
    let hints: Vec<_> = strangers.iter().chain(&objects).map(address).chain([0, usize::MAX]).collect();

    let mut seen = Box::new(Snapshot::new());
    // Lists show only their first few slabs, so each object's is put in focus in its turn.
    for object in objects.iter().map(address) {
        cache.snapshot(&mut seen, &[object], &mut hints.iter().copied()).unwrap();
        let around: Vec<_> = (0..).zip(&seen.slabs).filter(|(_, slab)| slab.slots.contains(&object)).collect();
        let [(number, slab)] = around[..] else { panic!("{around:?}") };
        let offset = (object - slab.slots.start) as u32;
        let span = seen.spans.iter().find(|span| span.slab == number && (span.start..span.end).contains(&offset));
        let place = span.map_or(Place::Live, |span| seen.places[usize::from(span.place)].0);
        assert_eq!(place.to_string(), heap.whatis(object).unwrap().place.unwrap().to_string());
    }
    if cache.info().objects_per_slab > 0 {
        assert_eq!(seen.lists.iter().map(|list| list.slabs).sum::<usize>(), cache.info().slabs);
    }
    cache.give(objects.into_iter().enumerate().filter(|(n, _)| n % 2 == 1 || *n >= 200).map(|(_, object)| object));
    other.give(strangers);
}

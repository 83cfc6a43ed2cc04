//! Walking a cache's slabs and free objects.

use std::ops::Range;

use flagstone_slab::*;

use crate::machine::*;

on_all!(a_walk_agrees_with_whatis_about_every_object);

/// The slots of each slab that a walk shows, and each free span with its place.
type Seen = (Vec<Range<usize>>, Vec<(Place, Range<usize>)>);

fn walk<P: Platform, B: Backend>(cache: &KmemCache<P, B>, hints: &[usize]) -> Seen {
    let (mut slabs, mut free) = Seen::default();
    let mut note = |part| match part {
        Part::Slab { slots, .. } => slabs.push(slots),
        Part::Free { place, bytes, .. } => free.push((place, bytes)),
        other => panic!("{other:?}"),
    };
    cache.walk(hints.iter().copied(), &mut note).unwrap();
    (slabs, free)
}

fn a_walk_agrees_with_whatis_about_every_object<B: Backend>() {
    let heap = Plan::two_nodes(16 * MIB).boot::<B>();
    let (cache, other) = (heap.cache("walked", 200), heap.cache("other", 3000));
    let (objects, strangers) = (cache.take(300), other.take(30));
    (0..4).for_each(|cpu| on(cpu, || cache.give(objects[cpu * 50..][..50].iter().copied().step_by(2))));
    let address = |object: &_| std::ptr::NonNull::<u8>::addr(*object).get();
    let hints: Vec<_> = strangers.iter().chain(&objects).map(address).chain([0, usize::MAX]).collect();

    let (slabs, free) = walk(&cache, &hints);
    if cache.info().objects_per_slab > 0 {
        assert_eq!(
            slabs.iter().map(|slots| slots.len() / cache.info().size).sum::<usize>(),
            cache.info().total_objects
        );
    }
    for object in objects.iter().map(address) {
        let place = free.iter().find(|(_, bytes)| bytes.contains(&object)).map_or(Place::Live, |&(place, _)| place);
        assert_eq!(Some(place), heap.whatis(object).unwrap().place);
        assert_eq!(slabs.iter().filter(|slots| slots.contains(&object)).count(), 1);
    }
    cache.give(objects.into_iter().enumerate().filter(|(n, _)| n % 2 == 1 || *n >= 200).map(|(_, object)| object));
    other.give(strangers);
}

//! slabinfo, whatis, maps and explanations.

use flagstone_slab::*;

use crate::machine::*;

on_all!(a_map_fits_eighty_columns_and_summarises, whatis_tells_live_from_free, a_census_accounts_for_every_object);

#[test]
fn slabinfo_has_linuxs_columns() {
    for statistics in [false, true] {
        let heap = Plan::with(|config| config.statistics = statistics).boot::<Slab>();
        let cache = heap.cache("dentry", 192);
        let objects = cache.take(30);
        let text = heap.slabinfo().to_string();
        let lines: Vec<_> = text.lines().collect();
        let plain = "dentry                42     42    192   21    1 : tunables  120   60    8 : slabdata      2      2      0";
        let extra =
            " : globalstat      42     42     2    0    0    0    0    0    0 : cpustat     27      3      0      0";
        assert_eq!(
            lines[0],
            if statistics { "slabinfo - version: 2.1 (statistics)" } else { "slabinfo - version: 2.1" }
        );
        assert_eq!(lines[2], format!("{plain}{}", if statistics { extra } else { "" }));
        assert_eq!(lines[1].split_whitespace().count() - 1, lines[2].split_whitespace().count());
        cache.give(objects);
    }
}

#[test]
fn slab_explains_the_path_that_it_took() {
    let heap = Plan::default().boot::<Slab>();
    let (cache, mut objects) = (heap.cache("told", 200), Vec::new());
    let grew =
        "cpu0 array empty; shared array empty; no partial slab; grew a slab of order 0 at colour 0; moved 16 objects";
    assert_eq!(heap.explain(|| objects.extend(cache.take(1))), grew);
    assert_eq!(heap.explain(|| objects.extend(cache.take(1))), "cpu0 array hit");
    assert_eq!(on(2, || heap.explain(|| cache.give(objects.pop()))), "pushed on cpu2 array");
    cache.give(objects);
}

fn a_map_fits_eighty_columns_and_summarises<B: Backend>() {
    let heap = Plan::two_nodes(32 * MIB).boot::<B>();
    for size in [8, 200, 5000] {
        let cache = heap.cache("drawn", size);
        let objects: Vec<_> = (0..4).flat_map(|cpu| on(cpu, || cache.take(900))).collect();
        on(1, || cache.give(objects.iter().copied().step_by(3)));
        let map = cache.map().unwrap().to_string();
        assert!(map.lines().all(|line| line.len() <= 80) && map.lines().count() < 50, "{map}");
        assert!(map.lines().any(|line| line.starts_with("  0x")), "{map}");
        cache.give(objects.iter().enumerate().filter(|(n, _)| n % 3 != 0).map(|(_, &object)| object));
    }
}

#[test]
fn a_map_shows_each_object_of_a_small_cache() {
    let heap = Plan::default().boot::<Slab>();
    let cache = heap.cache("small", 200);
    let objects = cache.take(3);
    let map = cache.map().unwrap().to_string();
    assert!(
        map.contains("cpu0 array           ooooooooooooo 13\n") && map.contains(" ooooooooooooo###....\n"),
        "{map}"
    );
    assert!(map.contains("| 0 of colour | 20 x 200 of objects | 96 at the end |"), "{map}");
    cache.give(objects);
}

#[test]
fn a_map_tells_its_scale_and_has_colours_only_where_the_cache_has() {
    fn map<B: Backend>(size: usize) -> String {
        let heap = Plan::default().boot::<B>();
        let cache = heap.cache("drawn", size);
        let objects = cache.take(5);
        let map = cache.map().unwrap().to_string();
        cache.give(objects);
        map
    }
    // Three objects of 20 lines each leave four lines over.
    let coloured = map::<Slab>(1280);
    let lines = [
        "each character is 1 object\n",
        " colour 1\n",
        "colour 0:     0    20    40\n",
        "colour 3:     3    23    43\n",
    ];
    assert!(lines.iter().all(|line| coloured.contains(line)), "{coloured}");
    for (map, scale) in [(map::<Slab>(64), "2 objects"), (map::<Slub>(8), "11 objects"), (map::<Slob>(64), "88 bytes")]
    {
        assert!(map.contains(&format!("each character is {scale}\n")) && !map.contains("colour"), "{map}");
    }
}

fn whatis_tells_live_from_free<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let blocks = [100; 2].map(|size| heap.kmalloc(size, KERNEL).unwrap());
    let (address, what) = (blocks[0].addr().get(), |address| heap.whatis(address));
    let found = words(what(address + 9).unwrap());
    assert_eq!(["object", "offset", "state"].map(|key| &*found[key]), [&format!("{address:#x}"), "9", "live"]);
    on(1, || heap.kfree(blocks[0]));
    let parked = match B::NAME {
        "slab" | "sheaves" | "tuned" => Place::Cpu { cpu: 1, depth: 0 },
        "slub" => Place::Frozen { cpu: 0 },
        _ => Place::Slab,
    };
    assert_eq!(what(address).unwrap().place, Some(parked));
    heap.shrink().unwrap();
    assert_eq!(what(address).unwrap().place, Some(Place::Slab));
    assert!(what(0).is_none() && what(usize::MAX).is_none());
    heap.kfree(blocks[1]);
}

fn a_census_accounts_for_every_object<B: Backend>() {
    let heap = Plan::two_nodes(16 * MIB).boot::<B>();
    let cache = heap.cache("counted", 256);
    let objects = cache.take(1000);
    (0..4).for_each(|cpu| on(cpu, || cache.give(objects[cpu * 200..][..200].iter().copied())));
    let census = cache.census().unwrap();
    assert_eq!(census.live, 200);
    assert_eq!(200 * 256 + census.parked_bytes + census.free_bytes, cache.info().total_objects * 256);
    cache.give(objects[800..].iter().copied());
}

//! Every row of the tables that were recorded from Linux, and its kmalloc classes.

use std::collections::{HashMap, VecDeque};

use flagstone_slab::*;

use crate::machine::*;

fn rows(csv: &str) -> impl Iterator<Item = HashMap<&str, &str>> {
    let mut lines = csv.lines();
    let columns: Vec<_> = lines.next().unwrap().split(',').collect();
    lines.map(move |line| columns.iter().copied().zip(line.split(',')).collect())
}

fn check_geometry<B: Backend>(csv: &str) -> usize {
    let heap = Plan::default().boot::<B>();
    let check = |row: &HashMap<&str, &str>| {
        let mut spec = Spec::new("row", row["object_size"].parse().unwrap()).align(row["align_asked"].parse().unwrap());
        for (column, flag) in [("hwcache", CacheFlags::HWCACHE_ALIGN), ("reclaim", CacheFlags::RECLAIM_ACCOUNT)] {
            spec = if row[column] == "1" { spec.flags(flag) } else { spec };
        }
        let cache = heap.create(if row["ctor"] == "1" { spec.ctor(fill_ctor) } else { spec }).unwrap();
        let shown = words(cache.show());
        row.iter().for_each(|(&column, &value)| assert_eq!(shown[column], value, "{column} of {row:?}"));
        cache.give(cache.take(2));
    };
    rows(csv).inspect(check).count()
}

#[test]
fn slab_lays_out_every_cache_as_linux_does() {
    assert_eq!(check_geometry::<Slab>(include_str!("recorded/slab-geometry.csv")), 938);
}

#[test]
fn slub_lays_out_every_cache_as_linux_does() {
    assert_eq!(check_geometry::<Slub>(include_str!("recorded/slub-geometry.csv")), 937);
}

#[test]
fn slab_takes_every_step_as_linux_does_on_the_fast_paths_and_with_hooks() {
    for statistics in [false, true] {
        let heap = Plan::small(256 * MIB).and(|config| config.statistics = statistics).boot::<Slab>();
        let (mut current, mut live, mut count) = (None::<Cache<_, _>>, VecDeque::new(), 0);
        for row in rows(include_str!("recorded/slab-steps.csv")) {
            let number = |column: &str| row[column].parse::<usize>().unwrap();
            if row["op"] == "create" {
                current.take().inspect(|cache| cache.give(live.drain(..)));
                current = Some(heap.cache("steps", number("object_size")));
            }
            let cache = current.as_ref().unwrap();
            on(number("cpu"), || match row["op"] {
                "create" => {}
                "alloc" => live.extend(cache.take(number("count"))),
                "free-oldest" => cache.give(live.drain(..number("count"))),
                "free-newest" => cache.give(live.drain(live.len() - number("count")..).rev()),
                "shrink" => cache.shrink().unwrap(),
                other => panic!("unknown step {other}"),
            });
            let shown = words(cache.show());
            assert_eq!(
                shown["avail"],
                ["avail0", "avail1", "avail2", "avail3"].map(|column| row[column]).join(","),
                "{row:?}"
            );
            for column in ["shared_avail", "slabs_full", "slabs_partial", "slabs_free", "free_objects"] {
                assert_eq!(shown[column], row[column], "{column} of {row:?}");
            }
            assert_eq!(heap.validate(), Ok(0));
            count += 1;
        }
        current.unwrap().give(live);
        assert_eq!(count, 315);
    }
}

#[test]
fn slubs_kmalloc_classes_on_eight_cpus_are_those_of_a_linux_desktop() {
    let heap = Plan { cpus: vec![0; 8], ..Plan::default() }.boot::<Slub>();
    let classes = ["8", "16", "32", "64", "96", "128", "192", "256", "512", "1k", "2k", "4k"];
    let infos = classes.map(|class| heap.find(&format!("kmalloc-{class}")).unwrap().info());
    assert_eq!(infos.each_ref().map(|info| info.objects_per_slab), [512, 256, 128, 64, 42, 32, 21, 32, 32, 32, 16, 8]);
    assert_eq!(infos.each_ref().map(|info| info.pages_per_slab), [1, 1, 1, 1, 1, 1, 1, 2, 4, 8, 8, 8]);
}

on!([slab: Slab, slub: Slub, sheaves: Sheaves] requests_above_two_pages_go_straight_to_pages);

fn requests_above_two_pages_go_straight_to_pages<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let blocks = [8192, 8193].map(|size| heap.kmalloc(size, KERNEL).unwrap());
    let owners = blocks.map(|block| heap.whatis(block.addr().get()).unwrap().cache.map(|name| name.to_string()));
    assert_eq!(owners, [Some("kmalloc-8k".into()), None]);
    blocks.into_iter().for_each(|block| heap.kfree(block));
}

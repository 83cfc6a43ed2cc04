//! The monitor's commands.

use crate::harness::*;

#[test]
fn linuxs_recorded_steps_can_be_typed_in() {
    let csv = std::fs::read_to_string(root().join("slab/tests/heap/recorded/slab-steps.csv")).unwrap();
    let rows: Vec<Vec<_>> = csv.lines().skip(1).map(|line| line.split(',').collect()).collect();
    let command = |row: &Vec<&str>| match row[1] {
        "create" => format!("free s all; destroy s; create s {}; show s\n", row[0]),
        "alloc" => format!("alloc s {} cpu={}; show s\n", row[3], row[2]),
        "shrink" => "shrink s; show s\n".into(),
        free => format!("free s {} {} cpu={}; show s\n", row[3], &free[5..], row[2]),
    };
    let script = file(["create s 8\n".into(), rows.iter().map(command).collect::<String>()].concat());
    let run = boot("slab", &[("APPEND", "selftest=0 slab_reap=0"), ("SCRIPT", path(&script))]).exits(0);
    let shown = |output| {
        ["avail", "shared_avail", "slabs_full", "slabs_partial", "slabs_free", "free_objects"]
            .map(|key| value(output, key))
            .join(",")
    };
    assert_eq!(
        run.outputs("show").into_iter().map(shown).collect::<Vec<_>>(),
        rows.iter().map(|row| row[4..].join(",")).collect::<Vec<_>>()
    );
}

#[test]
fn every_page_comes_back_after_running_out_three_times() {
    for allocator in ALLOCATORS {
        let round = "alloc a 10M; kmalloc 2M; kmalloc 2M; slabinfo; free a all cpu=1; shrink all; meminfo; ".repeat(3);
        let run = boot(allocator, &[("MEM", "64M"), ("CMD", &format!("create a 700; shrink all; meminfo; {round}"))])
            .exits(2);
        let free = run.figures("meminfo", "free_pages");
        assert_eq!(free, [free[0]; 4]);
        assert!(run.figures("alloc", "allocated").iter().all(|&count| count > 70_000), "{}", run.text);
        // Nine failures, in three bursts.
        assert!((1..=6).contains(&run.text.matches("warning: out of memory").count()), "{}", run.text);
    }
}

#[test]
fn looking_does_not_disturb_the_heap() {
    for allocator in ALLOCATORS {
        let looks = "show a cpu=3; map a; whatis $; peek $; buddyinfo; pagetypeinfo; zoneinfo; dmesg; lockstat; buddymap; buddymap $; meminfo; slabtop; snapshot; let b; validate; help; nonsense; free a 9";
        let run = monitor(allocator, "slab_stats=1", &format!("create a 64; alloc a 5; slabinfo; {looks}; slabinfo"))
            .exits(2);
        assert_eq!(run.outputs("slabinfo")[0], run.outputs("slabinfo")[1]);
    }
}

#[test]
fn bad_requests_are_refused_and_the_script_goes_on() {
    let refusals = [
        ("create a 0", "bad size 0"),
        ("create a 8 align=3", "bad alignment 3"),
        ("create kmem_cache 8", "exists"),
        ("destroy kmem_cache", "the kernel's own"),
        ("show b", "no cache called 'b'"),
        ("alloc b 1 cpu=4", "cpu=4 is not online"),
        ("kmalloc 8 node=1", "no such node"),
        ("kmalloc 0xffffffffffffffff", "too large"),
        ("kfree 0x1234", "not the start of a live object"),
        ("kmalloc 100; kfree $+8", "not the start of a live object"),
        ("kfree $; kfree $", "error: 0x"),
        ("fail 1; selftest; fail off", "fail off first"),
        ("peek 0", "translation fault"),
        ("poke 0xffff800000000000 0", "permission fault"),
        ("leaks", "slab_debug=U"),
        ("source", "no initrd"),
        ("tune kmem_cache 4 5 0", "limit"),
    ];
    for allocator in ALLOCATORS {
        let commands = refusals.map(|(command, _)| command).join("; ");
        let run =
            monitor(allocator, "", &format!("{commands}; validate")).says(&refusals.map(|(_, words)| words)).exits(2);
        assert_eq!(
            (run.text.matches("\nerror: ").count(), run.figures("validate", "errors")),
            (refusals.len(), vec![0])
        );
    }
}

#[test]
fn a_stale_address_frees_nothing_of_the_kernels() {
    let stale = "alloc monitor_cache 1; free monitor_cache 1; create a 64; create b 128; kfree $; krealloc $ 8";
    monitor("slab", "", stale).says(&["the kernel's own", "the kernel's own"]).exits(2);
    monitor("slub", "slab_harden=1", "kmalloc 64; kfree $; krealloc $ 32").says(&["is free already"]).exits(2);
}

#[test]
fn the_timer_reaps_an_idle_cache_and_so_does_reap() {
    let work = "create a 1024; alloc a 30 cpu=1; free a all cpu=1; show a";
    let by_hand = monitor("slab", "", &format!("{work}; {} show a", "reap; ".repeat(20))).exits(0);
    assert_eq!(["slabs_full", "slabs_partial", "slabs_free"].map(|key| by_hand.figures("show", key)[1]), [0; 3]);
    let by_timer = boot("slab", &[("APPEND", "selftest=0 loglevel=trace"), ("CMD", "stress 3")]).exits(0);
    assert!((0..4).all(|cpu| by_timer.text.contains(&format!("cpu{cpu}] reaping"))), "{}", by_timer.text);
    monitor("slub", "", "reap").says(&["error: SLUB has no reaper"]);
}

#[test]
fn without_the_timer_a_node_s_turn_comes_in_every_second_round_however_much_time_passes() {
    // `stress` passes the time. It shrinks every cache, so the objects are parked after it.
    let commands = "create a 1000 nomerge; reap; stress 2; alloc a 200; free a all; show a; reap; show a; reap; show a";
    let [before, second, third] = monitor("slab", "", commands).figures("show", "shared_avail")[..] else { panic!() };
    assert!(second == before && third < before, "{before} {second} {third}");
}

#[test]
fn free_can_take_the_oldest_object_and_every_kth_after_it() {
    // One object for each command shows each address, and more than a page of the list is used.
    let allocs = "alloc a 1\n".repeat(1200);
    let frees = "free a 401 every=3; free a 300 every=3; free a 1 oldest; free a all every=2; free a 450";
    let script = file(format!("create a 64 debug=T\n{allocs}{frees}"));
    let run =
        boot("slab", &[("APPEND", "selftest=0"), ("SCRIPT", path(&script))]).says(&["reaches only 400", "only 449"]);
    let mut kept: Vec<_> = run.outputs("alloc").into_iter().map(|output| value(output, "addr")).collect();
    for (output, (count, step)) in run.outputs("free").into_iter().zip([(0, 3), (300, 3), (1, 1), (450, 2)]) {
        let expected: Vec<_> = (0..count).map(|n| kept.remove(n * (step - 1))).collect();
        let freed: Vec<_> =
            output.lines().filter_map(|line| line.split_once("TRACE a free ")?.1.split(' ').next()).collect();
        assert_eq!(freed, expected);
    }
}

#[test]
fn free_at_random_follows_its_seed_and_favours_no_object() {
    let freed = |commands: &str| {
        let run = monitor("slub", "", &format!("create a 64 debug=T; alloc a 1000; {commands}")).exits(0);
        let traced = |verb| run.text.lines().filter_map(move |line| line.split_once(verb)?.1.split(' ').next());
        let allocated: Vec<_> = traced("TRACE a alloc ").collect();
        traced("TRACE a free ").map(|object| allocated.iter().position(|&other| other == object).unwrap()).collect()
    };
    let [first, again, other]: [Vec<_>; 3] = [7, 7, 8].map(|seed| freed(&format!("free a 400 random seed={seed}")));
    assert!(first.len() == 400 && first == again && first != other && !first.is_sorted());
    for quarter in 0..4 {
        let taken = first.iter().filter(|&index| index / 250 == quarter).count();
        assert!((70..130).contains(&taken), "{taken} of quarter {quarter}");
    }
    let mut all: Vec<_> = freed("free a 3 random; free a all random; destroy a");
    all.sort();
    assert!(all.into_iter().eq(0..1000));
}

#[test]
fn aliases_groups_and_injected_failures_work_at_the_prompt() {
    for allocator in ["slab", "slub"] {
        let run = monitor(
            allocator,
            "",
            "create a 100; create b 104; show b; alloc b 3; destroy b; destroy a; free b all; destroy b",
        );
        run.says(&[
            "merged=a",
            "refcount=2 aliases=b",
            "BUG b: objects-remaining",
            "> destroy a\n> free b all\nfreed=3\n> destroy b\nexit 2",
        ]);
    }
    let groups = "create a 128 account; group g 1k; alloc a 9; group; free a all cpu=2; group g; group none; fail 2 a; alloc a 5";
    let expected = [
        "allocated=8",
        "error: the group is at its limit",
        "usage=1024",
        "usage=0 peak=1024",
        "allocated=1",
        "error: injected",
    ];
    ALLOCATORS.into_iter().for_each(|allocator| _ = monitor(allocator, "", groups).says(&expected));
}

#[test]
fn explain_tells_the_path_and_collapses_hits() {
    let commands = "create a 200; explain on; alloc a 16; free a 2 cpu=1; explain off; alloc a 1";
    let grew = "alloc: cpu0 array empty; shared array empty; no partial slab; grew a slab of order 0 at colour 0; moved 16 objects\n";
    monitor("slab", "", commands).says(&[
        grew,
        "alloc x15: cpu0 array hit\n",
        "free x2: pushed on cpu1 array\n",
        "> alloc a 1\nallocated=1",
    ]);
    monitor("slub", "", commands).says(&[
        "cpu0 free list empty",
        "grew a slab",
        "alloc x15: cpu0 free list hit",
        "compare-and-swap",
    ]);
    monitor("slob", "", commands).says(&["fitted in the first small page", "joined"]);
}

#[test]
fn explain_tells_what_reaping_shrinking_and_reclaim_do_to_each_cache() {
    let park = "create a 1000; shrink all; alloc a 40 cpu=1; free a all cpu=1; explain on";
    monitor("slab", "", &format!("{park}; reap; reap; shrink all")).says(&[
        "reap a: cpu1 array in use, so only marked idle\n",
        "reap a: cpu1 array idle; returned 11 objects to slabs",
        "shrink a: emptied cpu1 array; returned 29 objects to slabs; released a slab x",
    ]);
    monitor("slub", "", &format!("{park}; shrink a"))
        .says(&["shrink a: cpu1 gave up its slabs; ", "released a slab x3"]);
    let fill = "alloc_pages 10; ".repeat(16);
    let variables =
        [("MEM", "64M"), ("APPEND", "selftest=0 slab_reap=0"), ("CMD", &format!("{fill}{park}; kmalloc 4M"))];
    boot("slab", &variables).says(&[
        "reclaim a: emptied cpu1 array",
        "kmalloc: ",
        "no shrinker freed anything",
        "error: out of memory",
    ]);
}

#[test]
fn tune_sets_what_the_allocator_has_and_refuses_the_rest() {
    let commands = "create a 64; tune a batchcount=4 limit=9; show a; tune a min_partial=2 cpu_partial=10; show a";
    monitor("slab", "", commands).says(&["limit=9 batchcount=4 shared=8", "error: SLAB has no cpu_partial"]);
    monitor("slub", "", commands).says(&["error: SLUB has no limit", "min_partial=2 cpu_partial=10"]);
}

#[test]
fn lockstat_counts_the_locks_of_caches_and_zones_from_the_boot_or_a_reset() {
    let commands = "lockstat; create a 200 nomerge; lockstat reset; lockstat; alloc a 5000; free a all cpu=1; lockstat; \
        lockstat; lockstat reset; alloc_pages 5; free_pages $; lockstat";
    for allocator in ALLOCATORS {
        let run = monitor(allocator, "slab_stats=1", commands).exits(0);
        let [boot, idle, busy, again, pages] = run.outputs("lockstat\n")[..] else { panic!("{}", run.text) };
        let taken =
            |text: &str, whose| figure(text.lines().find(|line| line.starts_with(whose)).unwrap(), "acquisitions");
        assert!(taken(boot, "cache=") > 0 && taken(boot, "zone=DMA") > 0, "{allocator}: {boot}");
        assert_eq!([idle, pages], [0, 2].map(|n| format!("zone=DMA node=0 acquisitions={n} contentions=0")));
        // SLOB has nothing for each CPU, so every call takes its lock.
        let expected = if allocator == "slob" { 10_000..11_000 } else { 1..1000 };
        assert!(expected.contains(&taken(busy, "cache=a ")) && busy == again, "{allocator}: {busy}");
    }
    monitor("slab", "", "lockstat").says(&["error: ", "slab_stats=1"]).exits(2);
}

#[test]
fn whatis_names_any_address() {
    let addresses = "kmalloc 100; whatis $+5; kfree $ cpu=1; whatis $; kmalloc 9M; whatis $+5M; kfree $; whatis $; \
        whatis 0xffff800000000100; whatis 0xffff0078000bff00; whatis 0xffff000009000000; whatis 0";
    let names = [
        "cache=kmalloc-128",
        "offset=5 state=live",
        "state=free parked=cpu1",
        "kind=large",
        "kind=page state=free",
        "section=text",
        "kind=stack cpu=2",
        "kind=device",
        "kind=unmapped",
    ];
    monitor("slab", "", addresses).says(&names).exits(0);
}

#[test]
fn stress_says_when_it_could_do_little() {
    let commands = "fail 100%; stress 1; fail off; create a 4096; alloc a 1M; free a 150; shrink all; stress 1";
    let run = boot("slab", &[("MEM", "32M"), ("APPEND", "selftest=0"), ("CMD", commands)]);
    let [injected, short] = run.outputs("stress")[..] else { panic!("{}", run.text) };
    assert!(injected.contains("error: no allocation outside the handlers succeeded"), "{injected}");
    assert!(short.contains("errors=0 leaked_pages=0") && short.contains("memory was short"), "{short}");
}

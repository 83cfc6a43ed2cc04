//! Each kind of heap bug, committed at the prompt on each allocator.

use crate::harness::*;

/// Runs a bug, and checks its report and that the kernel carries on.
#[track_caller]
fn commit(allocator: &str, parameters: &str, commands: &str, report: &[&str]) {
    let run = monitor(allocator, parameters, &format!("create a 64; create b 64; {commands}; alloc b 200; free b 200"))
        .exits(2);
    assert_eq!(run.says(report).says(&["freed=200"]).text.matches("\nBUG ").count(), 1, "{allocator}: {commands}");
}

const WHO: &str = "allocated by kernel/src/monitor/";

#[test]
fn every_allocator_reports_every_bug_that_it_can() {
    let bugs: [(&str, &[&str]); 11] = [
        (
            "alloc a 1 cpu=2; poke $+64 0x41; free a 1",
            &["BUG a: redzone-overwritten", "offset=64 expected=", "found=0x41", WHO, "on cpu2", ">41"],
        ),
        ("alloc a 1; poke $-1 0x41; validate", &["BUG a: redzone-overwritten", "offset=-1", "errors=1"]),
        (
            "kmalloc 40; krealloc $ 50; poke $+50 0x41; kfree $",
            &["usable=40", "usable=50", "redzone-overwritten", "offset=50"],
        ),
        ("alloc a 9; kfree $; free a 4; kfree $ cpu=1", &["BUG a: double-free", WHO, "freed by kernel/src/monitor/"]),
        ("alloc a 1; kfree $+8", &["BUG a: invalid-free", "offset=8", WHO]),
        ("kfree 0xffff800000001000", &["BUG kmalloc: invalid-free"]),
        ("kfree 0x1234", &["BUG kmalloc: invalid-free", "object=0x1234"]),
        ("alloc a 1; kfree $ cache=b; free a 1", &["BUG a: wrong-cache", "freed to b", "freed=1"]),
        (
            "create c 64 useroffset=8 usersize=8; alloc c 1; usercopy $+8 8; usercopy $+8 9",
            &["usercopy=ok", "BUG c: usercopy", WHO],
        ),
        ("alloc a 2; destroy a", &["BUG a: objects-remaining", "2 objects", WHO, "error: "]),
        ("create c 64 debug=Z; alloc c 1; poke $+64 0; free c 1", &["BUG c: redzone-overwritten"]),
    ];
    for allocator in ALLOCATORS {
        for (commands, report) in bugs {
            commit(allocator, if commands.contains("debug=") { "" } else { "slab_debug" }, commands, report);
        }
    }
}

#[test]
fn a_write_after_free_is_caught_while_the_object_is_parked() {
    for allocator in ["slab", "slub", "sheaves", "tuned"] {
        let report = ["BUG a: poison-overwritten", "offset=3 expected=0x6b found=0x41", WHO, "freed by"];
        commit(allocator, "slab_debug=PU,a", "alloc a 1; free a 1; poke $+3 0x41; alloc a 1", &report);
        commit(allocator, "slab_harden=1", "kmalloc 64; kfree $; kfree $", &["BUG kmalloc-64: double-free"]);
    }
    let run = monitor("slob", "slab_debug=P slab_harden=1", "create a 8 debug=P");
    run.says(&[
        "SLOB has no poisoning",
        "SLOB has no free-list hardening",
        "error: cannot create 'a': SLOB has no poisoning",
    ]);
}

#[test]
fn a_corrupt_free_list_is_caught() {
    let report = ["freelist-corrupt"];
    let run = monitor("slab", "", "create c 16 debug=F; alloc c 1; show c");
    let to_page_end = 4095 - run.figures("alloc", "addr")[0] % 4096;
    commit("slab", "", &format!("create c 16 debug=F; alloc c 1; poke $+{to_page_end} 0xff; alloc c 99"), &report);
    commit("slub", "slab_harden=1", "alloc a 1; free a 1; poke $+32 0x41 8; alloc a 9", &report);
    commit("slob", "", "create c 64 debug=F; alloc c 1; poke $+64 0x41 8; alloc c 1", &report);
}

#[test]
fn leaks_are_grouped_by_site_and_can_start_from_a_mark() {
    for allocator in ALLOCATORS {
        let run = monitor(
            allocator,
            "slab_debug=U",
            "create a 48; kmalloc 500; leaks mark; alloc a 50; free a 47; leaks since; leaks",
        )
        .exits(0);
        let [since, all] = run.outputs("leaks")[1..] else { panic!("{}", run.text) };
        assert!(since.starts_with("objects=3 bytes=144 cache=a site=kernel/src/monitor/caches.rs:"), "{since}");
        assert!(figure(since, "sites") == 1 && all.contains("site=kernel/src/monitor/blocks.rs:"), "{all}");
    }
}

#[test]
fn the_profile_estimates_who_holds_the_memory() {
    for allocator in ALLOCATORS {
        let commands = "create a 200; leaks mark; alloc a 20000; leaks since; free a all; leaks since";
        let run = monitor(allocator, "slab_profile=4096 slab_nomerge", commands).exits(0);
        let [full, empty] = run.outputs("leaks since")[..] else { panic!("{}", run.text) };
        let line = full.lines().find(|line| line.contains("cache=a site=kernel/src/monitor/caches.rs:")).expect(full);
        assert!(figure(line, "bytes").abs_diff(4_000_000) < 200_000 && figure(line, "samples") < 1100, "{line}");
        assert!(!empty.contains("cache=a "), "{empty}");
        assert!((4_000_000..=figure(empty, "peak_held_bytes")).contains(&figure(empty, "peak_live_bytes")), "{empty}");
    }
}

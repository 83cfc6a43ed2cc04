//! A real gdb on the gdbstub.

use std::process::Command;

use crate::harness::*;

fn arguments(commands: &[&str]) -> String {
    format!("GDB_ARGS=-batch {}", commands.iter().map(|command| format!("-ex '{command}' ")).collect::<String>())
}

#[test]
fn make_gdb_steps_before_the_mmu_watches_the_bootstrap_and_follows_every_core() {
    let commands = [
        "info breakpoints",
        "break flagstone_boot::entry::map_image",
        "continue",
        "next",
        "next",
        "print/x load",
        "backtrace",
        "delete",
        "break kmem_cache_init",
        "continue",
        "backtrace",
        "print config.merge",
        "kmem state",
        "delete",
        "kmem watch",
        "continue",
        "kmem state",
        "continue",
        "kmem state",
        "delete",
        "break kmem_cache_init_late",
        "continue",
        "kmem state",
        "delete",
        "break flagstone::cores::tick if $_thread == 3",
        "continue",
        "backtrace",
        "kmem state",
    ];
    // The seed tells this QEMU from those of other tests.
    let seed = std::process::id();
    let run = make(&["gdb", "APPEND=selftest=0", &format!("CMD=stress 1 seed={seed}"), &arguments(&commands)]);
    run.says(&["No breakpoints", "boot/src/entry.rs", "= 0x40200000", "primary_entry"])
        .says(&[
            "kernel/src/start.rs",
            "mm_init",
            "start_kernel",
            "= true",
            "slab_state=DOWN",
            "from DOWN to PARTIAL",
            "at slab/src/heap/bootstrap.rs",
            "slab_state=PARTIAL\n",
            "slab_state=PARTIAL_NODE",
            "slab_state=UP",
        ])
        .says(&["Thread 3", "irq::handle", "secondary_main", "slab_state="]);
    let left = finish(Command::new("sh").args(["-c", &format!("ps -A -ww -o args | grep -c '[s]eed={seed}'")]), "");
    assert_eq!(left.text.trim(), "0");
}

#[test]
fn kmem_finds_the_heap_that_the_image_or_the_command_line_names() {
    let gdb = |variables: &[&str], commands: &[&str]| {
        finish(Command::new("make").arg("gdb").args(variables).arg(arguments(commands)).env("GDB_BUILD", "release"), "")
    };
    let commands = ["break start_kernel", "continue", "kmem watch", "continue", "kmem state"];
    gdb(&["ALLOCATOR=slub"], &commands).says(&["slab_state=PARTIAL"]);
    let commands = ["break kmem_cache_init_late", "continue", "kmem state", "kmem cache kmem_cache_node"];
    gdb(&["ALLOCATOR=slab", "APPEND=allocator=slub"], &commands).says(&["slab_state=UP", "name=kmem_cache_node"]);
}

#[test]
fn kmem_prints_what_the_kernel_prints_even_after_a_panic() {
    for allocator in ALLOCATORS {
        let script = "create a 200; alloc a 500 cpu=1; free a 300 oldest cpu=2; kmalloc 100; kmalloc 100; kfree $ cpu=3; whatis $; slabinfo; buddyinfo; crash panic";
        let variables = [("APPEND", "selftest=0 slab_reap=0 slab_stats=1"), ("NUMA", "2"), ("CMD", script)];
        let kernel = boot(allocator, &variables);
        let whatis = format!("kmem whatis {}", value(kernel.outputs("whatis")[0], "addr"));
        let commands = [
            "break kernel_panic",
            "continue",
            "echo ----\\n",
            "kmem slabinfo",
            "kmem buddyinfo",
            &whatis,
            &whatis.replace("whatis", "slab"),
            "kmem cache a",
            "kmem validate",
        ];
        let run = finish(
            Command::new("make")
                .args(["gdb", &format!("ALLOCATOR={allocator}"), &arguments(&commands)])
                .envs(variables)
                .env("GDB_BUILD", "release"),
            "",
        );
        let seen =
            Run { text: run.text.split_once("----\n").unwrap_or_else(|| panic!("{}", run.text)).1.into(), status: 0 };
        let state = format!(
            "state=free{}",
            kernel.outputs("whatis")[0].lines().next().unwrap().split_once("state=free").unwrap().1
        );
        seen.says(&[run.outputs("slabinfo")[0], run.outputs("buddyinfo")[0], &state, "s_mem=", "name=a", "errors=0"]);
    }
}

#[test]
fn every_core_s_backtrace_reaches_its_start_through_large_frames_and_interrupts() {
    let commands = ["break kernel_panic", "continue", "thread apply all -ascending backtrace -frame-arguments none"];
    for build in ["gdb", "release"] {
        let variables = ["gdb", "SMP=3", "APPEND=selftest=0", "CMD=crash panic cpu=1", &arguments(&commands)];
        let run = finish(Command::new("make").args(variables).env("GDB_BUILD", build), "");
        assert!(!run.text.contains("Backtrace stopped"), "{}", run.text);
        let first = ["CPU#0", "start_kernel", "in primary_entry"];
        let second = ["CPU#1", "monitor::crash", "cores::idle", "in secondary_entry"];
        run.says(&[&first[..], &second, &["CPU#2", "cores::idle", "in secondary_entry"]].concat());
    }
}

/// What gdb prints after each of these commands, in the unoptimised kernel.
fn session(allocator: &str, script: &str, commands: &[&str]) -> Vec<String> {
    let marked: Vec<_> = commands.iter().flat_map(|&command| ["echo ----\\n", command]).collect();
    let variables =
        [&format!("ALLOCATOR={allocator}"), "APPEND=selftest=0 quiet slab_reap=0", &format!("CMD={script}")];
    let run = make(&[&["gdb", "SMP=2", &arguments(&marked)][..], &variables].concat());
    assert!(!run.text.contains("Python Exception"), "{}", run.text);
    run.text.split("----\n").skip(1).map(String::from).collect()
}

#[test]
fn breakpoints_take_linux_s_names() {
    let script = "create a 3000 nomerge; alloc a 200; free a all cpu=1; kmalloc 100; kfree $; alloc_pages 5";
    let slow_paths = [
        ("slab", ["cache_alloc_refill", "cache_grow_begin", "cache_flusharray"], ["::refill<", "::grow<", "::flush<"]),
        (
            "slub",
            ["___slab_alloc", "allocate_slab", "__slab_free"],
            ["slub/ladder.rs", "::grow<", "::try_free_to_slab<"],
        ),
        ("sheaves", ["refill_sheaf", "allocate_slab", "sheaf_flush_unused"], ["::fill<", "::grow<", "::flush<"]),
    ];
    for (allocator, [refill, grow, flush], [in_refill, in_grow, in_flush]) in slow_paths {
        let stops = [
            ("flagstone::monitor::kept::Kept::make_room", "make_room"),
            ("kmem_cache_alloc", "heap/alloc.rs"),
            (refill, in_refill),
            (grow, in_grow),
            ("kmem_cache_free", "heap/free.rs"),
            (flush, in_flush),
            ("kmalloc", "heap/kmalloc.rs"),
            ("kfree", "heap/kfree.rs"),
            ("alloc_pages if order == 5", "order=5"),
        ];
        let breaks = stops.map(|(name, _)| format!("tbreak {name}"));
        let outputs = session(allocator, script, &breaks.iter().flat_map(|set| [set, "continue"]).collect::<Vec<_>>());
        for ((name, place), stop) in stops.into_iter().zip(outputs.iter().skip(1).step_by(2)) {
            assert!(
                stop.contains("hit Temporary breakpoint") && stop.contains(".rs:") && stop.contains(place),
                "{name}: {outputs:#?}"
            );
        }
        assert_eq!(outputs.len(), 2 * stops.len());
    }
}

#[test]
fn every_name_that_the_manual_offers_takes_a_breakpoint() {
    let manual = std::fs::read_to_string(root().join("docs/gdb.md")).unwrap();
    let table = manual.split_once("| For | Names |").unwrap().1.split_once("\n\n").unwrap().0;
    let breaks: Vec<_> = table.split('`').skip(1).step_by(2).map(|name| format!("break {name}")).collect();
    let outputs = session("slab", "", &breaks.iter().map(String::as_str).collect::<Vec<_>>());
    assert!(breaks.len() > 20 && outputs.len() == breaks.len(), "{outputs:#?}");
    assert!(outputs.iter().all(|output| output.starts_with("Breakpoint ")), "{outputs:#?}");
}

#[test]
fn kmem_break_stops_once_for_each_call_on_its_cache_and_for_no_other() {
    let others = "create other 64 nomerge; alloc other 9; free other all; kmalloc 8; kfree $";
    let named = "create a 64 nomerge; alloc a 2 cpu=1; alloc a 1 node=0; free a 3";
    let script =
        format!("{others}; {named}; kmalloc 90; kfree $; explain on; kmalloc 90; kfree $; alloc other 1; crash panic");
    let breaks = ["kmem break a alloc", "kmem break a free", "kmem break kmalloc-96", "kmem break a b"];
    let commands = [&breaks[..], &["tbreak kernel_panic"], &["continue"; 11]].concat();
    let outputs = session("slab", &script, &commands);
    assert!(outputs[0].contains("no cache called 'a' yet") && outputs[3].contains("the form is"), "{outputs:#?}");
    let hits = outputs.iter().filter_map(|output| output.split_once("reakpoint ").filter(|_| output.contains(" hit ")));
    assert_eq!(hits.map(|(_, rest)| &rest[..1]).collect::<String>(), "11122234345", "{outputs:#?}");
}

#[test]
fn caches_slabs_pages_atomics_and_locks_print_in_a_few_lines() {
    for allocator in ALLOCATORS {
        let commands = [
            "kmem break a free",
            "continue",
            "kmem cache a",
            "kmem slab object.pointer",
            "print *$cache",
            "print *$slab",
            "print *$page",
            "print $cache.owner.object_size",
            "print $cache.entry.labels",
            "print flagstone::memory::pages::BUDDY.zones[0]",
        ];
        let outputs = session(allocator, "create a 200 nomerge; alloc a 50; free a 1", &commands);
        let expected = [
            "kmem_cache \"a\" at 0x",
            "s_mem = 0x",
            "node=0 zone=DMA state=allocated",
            "= 200\n",
            "= unlocked = {data = list of 1 from 0x",
            "lists: [list of ",
        ];
        for (output, words) in outputs[4..].iter().zip(expected) {
            assert!(output.contains(words) && output.len() < 900 && output.lines().count() < 16, "{outputs:#?}");
        }
        assert_eq!(outputs.len(), commands.len());
    }
}

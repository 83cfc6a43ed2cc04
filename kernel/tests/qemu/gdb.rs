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

//! The benchmark, and the tables that are made of its figures.

use std::process::Command;

use crate::harness::*;

#[test]
fn the_tables_set_our_best_against_the_best_peer_and_each_allocator_against_linux() {
    let figures = file(
        "bench allocator=slab workload=pair instructions=100.0\n\
         bench allocator=slub workload=pair instructions=40.0\n\
         bench allocator=slub workload=remote instructions=78.0\n\
         bench allocator=a_long_name workload=pair instructions=160.0\n\
         bench allocator=linux-slub workload=pair instructions=80\n\
         memory allocator=slab workload=churn asked_bytes=8192 held_pages=3\n",
    );
    let run = finish(Command::new("python3").args(["scripts/bench_table.py", "slab slub", path(&figures)]), "");
    let expected = [
        "",
        "Instructions for an allocation and its free",
        "                        slab    slub a_long_   best/peer",
        "pair                   100.0    40.0   160.0        0.25",
        "remote                          78.0",
        "",
        "Memory at the peak of churn",
        "                         bytes asked  pages held  held/asked",
        "slab                            8192           3        1.50",
        "",
        "Beside Linux",
        "                  slub  Linux  ratio",
        "pair              40.0     80   0.50",
    ];
    assert_eq!(run.text.lines().map(str::trim_end).collect::<Vec<_>>(), expected);
}

#[test]
fn the_benchmark_knows_whether_it_is_counting_instructions() {
    for (arguments, unit) in [("-icount shift=0,sleep=off", "instructions"), ("", "nanoseconds")] {
        let run =
            boot("slab", &[("APPEND", "selftest=0"), ("CMD", "bench bulk-16"), ("QEMU_ARGS", arguments)]).exits(0);
        assert_eq!(run.text.matches(&format!("workload=bulk-16 {unit}=")).count(), ALLOCATORS.len(), "{}", run.text);
    }
}

/// Counts under `-icount` repeat exactly, so this is no timing.
#[test]
fn the_plain_pairs_take_no_more_instructions_than_their_limits() {
    // SLAB, SLUB, SLOB, sheaves and Tuned.
    let limits = [
        ("pair", [41, 40, 215, 39, 39]),
        ("kmalloc-pair", [58, 58, 217, 56, 57]),
        ("layout-pair", [63, 63, 217, 61, 62]),
        ("bulk-16", [17, 26, 215, 17, 17]),
    ];
    let commands = limits.map(|(workload, _)| format!("bench {workload}")).join("; ");
    let variables = [("APPEND", "selftest=0"), ("CMD", &commands), ("QEMU_ARGS", "-icount shift=0,sleep=off")];
    let run = boot("slab", &variables).exits(0);
    for ((workload, limits), output) in limits.into_iter().zip(run.outputs("bench")) {
        for (allocator, limit) in ALLOCATORS.into_iter().zip(limits) {
            let line = output.lines().find(|line| line.contains(&format!("allocator={allocator} "))).unwrap();
            let count: f64 = value(line, "instructions").parse().unwrap();
            assert!(count <= limit.into(), "{workload} on {allocator} takes {count}, and may take {limit}");
        }
    }
}

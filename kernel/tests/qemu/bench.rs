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

//! Ten times the job costs about ten times as much, counted in instructions.

use crate::harness::*;

/// With this, the guest's clock counts instructions as nanoseconds.
const COUNTING: [(&str, &str); 2] = [("QEMU_ARGS", "-icount shift=0,sleep=off"), ("SMP", "1")];

/// A cache that stores users tells the time.
const CLOCK: &str = "alloc clock 1; whatis $";

/// The microseconds between two readings of the clock.
fn between_clocks(run: Run) -> f64 {
    let run = run.exits(0);
    let time = |output: &str| output.split_once(" at ").unwrap().1.split_once('s').unwrap().0.parse::<f64>().unwrap();
    let [start, end] = run.outputs("whatis")[..] else { panic!("{}", run.text) };
    (time(end) - time(start)) * 1e6
}

/// The microseconds that a job takes after some preparation.
fn cost(preparation: &str, job: &str) -> f64 {
    let script = file(format!("create clock 8 debug=U\n{preparation}\n{CLOCK}\n{job}\n{CLOCK}\n"));
    let variables = [("APPEND", "selftest=0 slab_reap=0"), ("SCRIPT", path(&script))];
    between_clocks(boot("slub", &[COUNTING, variables].concat()))
}

#[test]
fn freeing_the_last_address_costs_the_same_however_many_objects_are_kept() {
    let job = "kmalloc 8; krealloc $ 16; kfree $; alloc b 2; kfree $\n".repeat(100);
    let [few, many] = [40_000, 400_000].map(|kept| cost(&format!("create b 24; alloc kmalloc-32 {kept}"), &job));
    assert!(many < 1.1 * few, "{few} {many}");
}

#[test]
fn a_replay_with_a_cache_for_each_event_costs_in_proportion_to_them() {
    let cost = |caches: usize| {
        let event = |n| {
            format!(" a-1 [0] 1.0: kmem_cache_alloc: ptr={n}000 name=c{n} bytes_req=8 bytes_alloc=64 gfp_flags=x\n")
        };
        let trace = file((1..=caches).map(event).collect::<String>());
        let commands = format!("create clock 8 debug=U; {CLOCK}; replay; {CLOCK}");
        let variables = [("APPEND", "selftest=0"), ("INITRD", path(&trace)), ("CMD", &commands)];
        between_clocks(boot("slub", &[&COUNTING[..], &variables].concat()))
    };
    // What any replay costs, such as starting the heaps, is left out.
    let [none, few, many] = [1, 300, 3000].map(cost);
    assert!(many - none < 13.0 * (few - none), "{none} {few} {many}");
}

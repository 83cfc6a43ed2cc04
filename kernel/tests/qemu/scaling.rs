//! Ten times the job costs about ten times as much, counted in instructions.

use crate::harness::*;

/// With this, the guest's clock counts instructions as nanoseconds.
const COUNTING: [(&str, &str); 2] = [("QEMU_ARGS", "-icount shift=0,sleep=off"), ("SMP", "1")];

/// The microseconds that a job takes after some preparation. A cache that stores users tells the time.
fn cost(preparation: &str, job: &str) -> f64 {
    let clock = "alloc clock 1; whatis $";
    let script = file(format!("create clock 8 debug=U\n{preparation}\n{clock}\n{job}\n{clock}\n"));
    let variables = [("APPEND", "selftest=0 slab_reap=0"), ("SCRIPT", path(&script))];
    let run = boot("slub", &[COUNTING, variables].concat()).exits(0);
    let time = |output: &str| output.split_once(" at ").unwrap().1.split_once('s').unwrap().0.parse::<f64>().unwrap();
    let [start, end] = run.outputs("whatis")[..] else { panic!("{}", run.text) };
    (time(end) - time(start)) * 1e6
}

#[test]
fn freeing_the_last_address_costs_the_same_however_many_objects_are_kept() {
    let job = "kmalloc 8; krealloc $ 16; kfree $; alloc b 2; kfree $\n".repeat(100);
    let [few, many] = [40_000, 400_000].map(|kept| cost(&format!("create b 24; alloc kmalloc-32 {kept}"), &job));
    assert!(many < 1.1 * few, "{few} {many}");
}

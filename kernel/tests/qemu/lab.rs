//! The learner's own code.

use crate::harness::*;

#[test]
#[ignore = "scripts/soak qemu runs it"]
fn make_lab_uses_a_cache_on_two_cores_and_then_runs_any_commands() {
    let run = make(&["lab", "CMD=validate"]);
    let run = run.says(&["alloc: cpu0 array empty", "cpu0 got", "cpu1 got", "free: pushed on cpu1 array", "errors=0"]);
    // SLAB gives an object to whoever freed it last.
    let got: Vec<_> = run.text.lines().filter_map(|line| Some(line.split_once(" got ")?.1)).collect();
    assert!(run.status == 0 && got[0] != got[1] && got[0] == got[2], "{}", run.text);
    make(&["lab", "SMP=1", "ALLOCATOR=slab"]).says(&["error: the lab needs two cores"]).exits(2);
    monitor("slab", "", "lab").says(&["run make lab"]).exits(2);
}

#[test]
#[ignore = "scripts/soak qemu runs it"]
fn a_replay_of_a_real_trace_ends_in_the_lab() {
    let run =
        make(&["lab", "TRACE=kernel/traces/boot.txt.gz"]).says(&["cpu1 got", "> replay", "allocator=tuned"]).exits(0);
    assert_eq!(run.figures("replay", "events"), [89_814]);
}

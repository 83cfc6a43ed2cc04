//! The same image on other `virt` machines.

use crate::harness::*;
use crate::virt::{MIB, RAM, Tree};

#[test]
fn any_number_of_cores_any_memory_and_any_cpu_model_will_do() {
    let machines = [
        ("slab", "1", "32M", "1", "cortex-a53", ""),
        ("slub", "2", "32M", "2", "max", "-M virtualization=on"),
        ("slab", "8", "4G", "8", "neoverse-n1", "-M secure=on"),
        ("slob", "3", "100M", "5", "cortex-a72", "-M gic-version=3,virtualization=on,secure=on"),
        ("sheaves", "2", "32M", "2", "cortex-a72", ""),
        ("tuned", "1", "16M", "1", "cortex-a53", ""),
        ("slub", "64", "512M", "2", "cortex-a72", ""),
    ];
    for (allocator, smp, mem, numa, cpu, arguments) in machines {
        let run = boot(
            allocator,
            &[("SMP", smp), ("MEM", mem), ("NUMA", numa), ("CPU", cpu), ("QEMU_ARGS", arguments), ("CMD", "meminfo")],
        );
        let run = run
            .says(&[if arguments.contains("virtualization") { "entered at EL2" } else { "entered at EL1" }])
            .passes_self_tests();
        assert_eq!(["cpus", "nodes"].map(|key| value(run.outputs("meminfo")[0], key)), [smp, numa]);
    }
}

#[test]
fn the_bootstrap_passes_when_its_descriptors_outgrow_the_heap_s_static() {
    for allocator in ALLOCATORS {
        let variables = [("SMP", "48"), ("APPEND", "selftest=0 slab_stats"), ("CMD", "selftest bootstrap")];
        boot(allocator, &variables).says(&["selftest: 2 passed, 0 failed"]).exits(0);
    }
}

#[test]
fn the_self_tests_pass_when_the_cores_run_in_turn() {
    let script = file("meminfo");
    for smp in ["2", "3"] {
        boot("slab", &[("SMP", smp), ("QEMU_ARGS", "-icount shift=0,sleep=off"), ("SCRIPT", path(&script))])
            .passes_self_tests();
    }
}

#[test]
fn nodes_may_be_uneven_and_lack_memory_or_cores() {
    let arguments = "-smp 4,sockets=4 -m 200M -object memory-backend-ram,id=a,size=51M -object memory-backend-ram,id=b,size=149M \
        -numa node,nodeid=0,cpus=0-1 -numa node,nodeid=1,cpus=2-3,memdev=a -numa node,nodeid=2,memdev=b \
        -numa dist,src=0,dst=1,val=40 -numa dist,src=0,dst=2,val=15 -numa dist,src=1,dst=2,val=20";
    for allocator in ALLOCATORS {
        let commands = "run=\"kmalloc 64; kmalloc 64 cpu=2 thisnode; kmalloc 64 node=0 thisnode; stress 1\"";
        let run = finish(qemu(image(allocator), arguments).args(["-append", commands]), "");
        run.says(&[" 0 failed", "node=2", "node=1", "error: out of memory", "errors=0 leaked_pages=0"]).exits(2);
    }
}

#[test]
fn a_tree_of_ones_own_may_reserve_memory_and_name_a_core_that_is_not_there() {
    let (first, second) = (RAM + 32 * MIB, RAM + 255 * MIB + 0x3000);
    let tree = Tree {
        cores: vec![(0, 0), (7, 0), (1, 0)],
        reserved_memory: vec![(first, 3 * MIB)],
        memreserve: vec![(second, 0x1000)],
        ..Tree::default()
    };
    let tree = file(tree.build());
    let [first, second] = [first, second].map(|physical| 0xffff_0000_0000_0000 + physical);
    let commands = format!(
        "run=\"peek {first:#x}; peek {second:#x}; meminfo cpu=1; meminfo cpu=2; create a 4k; alloc a 1M; validate\""
    );
    let run = finish(qemu(image("slab"), "-smp 2 -m 256M").args(["-dtb", path(&tree), "-append", &commands]), "");
    // Reserved memory is not even mapped, so filling all the rest shows that it is never touched.
    let unmapped = "error: translation fault";
    run.says(&[
        "cpu1 (MPIDR 0x7) failed to start",
        "2 of 3 cores",
        " 0 failed",
        unmapped,
        unmapped,
        "cpu=1 is not online",
        "cpus=2",
        "out of memory",
        "errors=0",
    ])
    .exits(2);
}

#[test]
fn a_damaged_tree_gets_a_message() {
    let tree = file(Tree { without: &["timer"], ..Tree::default() }.build());
    finish(qemu(image("slab"), "-m 256M").args(["-dtb", path(&tree)]), "")
        .says(&["the device tree has no usable timer"])
        .exits(3);
}

#[test]
fn cores_past_the_limit_stay_off() {
    boot("slab", &[("SMP", "70"), ("APPEND", "selftest=0"), ("CMD", "meminfo")])
        .says(&["more than 64 cores", "cpus=64"])
        .exits(0);
}

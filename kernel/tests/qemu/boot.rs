//! Booting, and the ways in which that ends.

use crate::harness::*;

#[test]
fn make_run_shows_the_bootstrap_passes_its_self_tests_and_prints_slabinfo() {
    let steps =
        ["start_kernel", "mm_init", "kmem_cache_init", "DOWN", "PARTIAL:", "PARTIAL_NODE", "static nodes", "UP"];
    let run = make(&["run"]).says(&steps).says(&[
        "UP",
        "kmem_cache_init_late",
        "FULL",
        "4 of 4 cores",
        " 0 failed",
        "slabinfo - version: 2.1",
    ]);
    assert!(run.status == 0 && !run.text.contains("slab_linux_steps: skipped"), "{}", run.text);
}

#[test]
fn make_fails_with_the_kernel_and_passes_dollars_through() {
    let run = make(&[
        "run",
        "APPEND=selftest=0 bogus$x slab_max_order=9z",
        "CMD=kmalloc 8; peek $+1 1; nonsense \"a\"; meminfo",
    ]);
    assert_ne!(run.status, 0);
    run.says(&["'bogus$x'", "'9z'", "> peek $+1 1\n0x", "error: unknown command 'nonsense'", "total_pages="]).exits(2);
    assert_ne!(make(&["run", "QEMU=true"]).says(&["closing line"]).status, 0);
    assert_ne!(make(&["run", "ALLOCATOR=slib"]).says(&["ALLOCATOR=slib"]).status, 0);
}

#[test]
fn the_image_needs_no_wrapper_and_loads_at_any_2_mib_boundary() {
    let mut moved = std::fs::read(image("slab")).unwrap();
    moved[8..16].copy_from_slice(&(38u64 << 20).to_le_bytes());
    let (moved, script) = (file(moved), file("\u{feff}# comment\r\ncreate a 64 # another\r\nshow a\r\n"));
    let run = finish(qemu(moved.path(), "-smp 2 -m 256M -append run=source").args(["-initrd", path(&script)]), "");
    assert_eq!(run.says(&["loaded at 0x42600000", "> create a 64\n> show a\nname=a"]).passes_self_tests().status, 0);
}

#[test]
fn each_image_boots_its_own_allocator_unless_it_is_told_another() {
    let heap = |image, parameters| value(&monitor(image, parameters, "show kmem_cache").text, "allocator").to_string();
    assert_eq!(ALLOCATORS.map(|allocator| heap(allocator, "")), ALLOCATORS);
    assert_eq!(["allocator=slob", "allocator=slib"].map(|parameters| heap("slub", parameters)), ["slob", "slub"]);
    make(&["help"]).says(&[&format!("ALLOCATOR={} ", ALLOCATORS.join("|"))]);
}

#[test]
fn a_panic_or_fault_is_decoded_with_registers_and_a_backtrace() {
    let crash = |how| monitor("slab", "", how).exits(3);
    assert_eq!(
        crash("crash panic cpu=2")
            .says(&["panic on cpu2: the monitor was", "x29", "backtrace:", "monitor::crash", "cores::idle"])
            .status,
        3
    );
    crash("crash fault").says(&[
        "translation fault on a write to 0x0",
        " pc ",
        "x30",
        "backtrace:",
        "monitor::crash",
        "start_kernel",
    ]);
    crash("crash overflow cpu=1").says(&["fault on cpu1", "kind=stack-guard cpu=1", "recurse", "recurse"]);
    // Without semihosting, the way out takes one more fault.
    finish(qemu(image("slab"), "").args(["-append", "selftest=0 run=\"crash overflow\""]), "").exits(3);
}

#[test]
fn a_machine_that_cannot_work_gets_a_message() {
    finish(&mut qemu(root().join("target/kernel-slab.elf"), ""), "").says(&["there is no device tree"]).exits(3);
    finish(&mut qemu(image("slab"), "-m 10M -smp 64 -M gic-version=3"), "").says(&["too little RAM"]).exits(3);
    boot("slab", &[("APPEND", &"x ".repeat(40_000))]).says(&["the command line has"]).exits(3);
    boot("slab", &[("APPEND", "selftest=0"), ("SCRIPT", image("slab").to_str().unwrap())])
        .says(&["not a text file"])
        .exits(2);
}

#[test]
fn slob_fits_16_mib_and_holds_the_fewest_pages() {
    boot("slob", &[("MEM", "16M")]).says(&["huge_vec: skipped"]).passes_self_tests();
    let pages = |allocator| monitor(allocator, "", "meminfo").figures("meminfo", "slab_pages")[0];
    let [slab, slub, slob] = ["slab", "slub", "slob"].map(pages);
    assert!(slob < slab && slob < slub, "{slab} {slub} {slob}");
}

/// How many nodes there are, and the kernel's parameters.
const STRESSED: [(&str, &str); 4] = [
    ("2", "slab_stats=1"),
    ("2", "slab_debug slab_harden=1"),
    ("1", ""),
    ("4", "noaliencache slab_nomerge init_on_free=1"),
];

fn stress(allocator: &str, (nodes, parameters): (&str, &str)) {
    let run = boot(allocator, &[("NUMA", nodes), ("APPEND", parameters), ("CMD", "stress 1")]).passes_self_tests();
    assert_eq!(["errors", "leaked_pages"].map(|key| run.figures("stress", key)[0]), [0, 0]);
    assert!(run.figures("stress", "in_interrupts")[0] > 0);
    assert!(!run.text.contains("kernel/src/"), "the heap has found fault with a call:\n{}", run.text);
}

#[test]
fn stress_is_clean_on_every_allocator_and_with_every_setting() {
    ALLOCATORS
        .into_iter()
        .zip(STRESSED.into_iter().cycle())
        .for_each(|(allocator, setting)| stress(allocator, setting));
}

#[test]
#[ignore = "scripts/soak qemu runs it"]
fn stress_is_clean_on_each_allocator_with_each_setting() {
    for allocator in ALLOCATORS {
        STRESSED.into_iter().for_each(|setting| stress(allocator, setting));
    }
}

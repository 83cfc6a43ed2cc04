//! Guard pages, red zones in large blocks and poisoned pages, at the prompt.

use crate::harness::*;

#[test]
fn a_stray_access_is_reported_as_it_is_made_and_the_kernel_goes_on() {
    let commands = "create a 4096; create b 64 ctor; \
        alloc a 1; whatis $+4096; peek $+4096 1; free a 1; \
        alloc a 1 cpu=1; poke $-1 0x41 cpu=2; free a 1 cpu=3; peek $+8 1; \
        alloc b 1; peek $ 2; whatis $; free b 1; poke $ 0x41; kfree $; \
        alloc b 1; kfree $+8; destroy b; free b 1; destroy b; validate";
    for allocator in ALLOCATORS {
        let run = monitor(allocator, "slab_guard=1,a,b", commands).exits(2).says(&[
            "kind=guard-page cache=a",
            "past_end=0 state=live guarded=left",
            "BUG a: out-of-bounds-read",
            "0 bytes after the end of an object of 4096",
            "allocated by kernel/src/monitor/caches.rs",
            "backtrace:\n    probe_read+0x0",
            "Monitor",
            "BUG a: out-of-bounds-write",
            "offset=-1",
            "on cpu1",
            "BUG a: use-after-free-read",
            "freed by kernel/src/monitor/caches.rs",
            "on cpu3",
            ": c0 c0",
            "kind=object cache=b",
            "BUG b: use-after-free-write",
            "BUG b: double-free",
            "BUG b: invalid-free",
            "BUG b: objects-remaining",
            "errors=0",
        ]);
        assert_eq!(run.text.matches("\nBUG ").count(), 7, "{}", run.text);
    }
}

#[test]
fn the_self_tests_and_stress_pass_with_every_allocation_sampled() {
    for allocator in ALLOCATORS {
        let parameters = "slab_guard=1 slab_profile=4096 loglevel=debug";
        let run = boot(allocator, &[("APPEND", parameters), ("CMD", "stress 1; validate"), ("MEM", "128M")]);
        run.says(&["selftest stale_reads_in_handlers: ok"]).passes_self_tests();
    }
}

#[test]
fn a_pool_in_a_block_of_a_gigabyte_is_split_out_of_it() {
    let parameters = "selftest=0 slab_guard=1,kmalloc-64,nothing slab_guard_objects=3000";
    let run = boot("slub", &[("APPEND", parameters), ("CMD", "kmalloc 64; kfree $; peek $"), ("MEM", "5G")]);
    run.says(&["slab_guard names nothing", "BUG kmalloc-64: use-after-free-read"]).exits(2);
}

#[test]
fn a_large_block_has_a_red_zone() {
    for allocator in ALLOCATORS {
        let run = monitor(allocator, "slab_debug", "kmalloc 20000; whatis $+20000; poke $+20000 0x41; kfree $");
        run.says(&["usable=20000", "kind=red-zone", "redzone-overwritten", "offset=20000", "allocated by"]).exits(2);
    }
}

#[test]
fn a_write_to_a_free_page_is_found_by_validate_or_when_it_is_handed_out() {
    let commands = "alloc_pages 1; peek $ 2; free_pages $; poke $+4100 0x41; validate; validate; \
        poke $+7 0x42; alloc_pages 1; \
        kmalloc 20000; kfree $; poke $+9 0x43; kmalloc 20000; krealloc $ 90000; krealloc $ 30000; kfree $; selftest krealloc; \
        selftest bulk";
    for allocator in ["slub", "tuned"] {
        let parameters = "selftest=0 slab_reap=0 page_poison=1";
        let run = boot(allocator, &[("APPEND", parameters), ("CMD", &format!("{commands}; validate")), ("MEM", "64M")]);
        let run = run.exits(2).says(&[
            ": aa aa",
            "BUG buddy: poison-overwritten",
            "offset=4 expected=0xaa found=0x41",
            "errors=1",
            "errors=0",
            "offset=7 expected=0xaa found=0x42",
            "offset=9 expected=0xaa found=0x43",
            " 0 failed",
            "errors=0",
        ]);
        assert_eq!(run.text.matches("\nBUG ").count(), 3, "{}", run.text);
    }
}

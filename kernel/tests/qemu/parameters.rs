//! Kernel parameters, by what they do to a running heap.

use crate::harness::*;

#[test]
fn each_block_of_slab_debug_decides_for_the_caches_that_it_names() {
    let creates = "create dentry 64; create inode 64; create zs_pool 64";
    let overflow = |name| format!("alloc {name} 1; poke $+64 0x41; free {name} 1");
    let use_after_free = "alloc inode 1; free inode 1; poke $ 0x41; alloc inode 1";
    let commands = format!("{creates}; {}; {use_after_free}", overflow("dentry"));
    monitor("slub", "slub_debug=FZ,dentry;P,inode", &commands).says(&["BUG dentry: redzone", "BUG inode: poison"]);

    let commands = format!("{creates}; show dentry; show zs_pool; {}", overflow("inode"));
    let run = monitor("slub", "slub_debug=FZ;-,zs_*", &commands).says(&["BUG inode: redzone"]);
    assert!(matches!(run.figures("show", "size")[..], [(65..), 64]), "{}", run.text);
}

#[test]
fn slab_debug_traces_marks_for_failure_and_keeps_orders() {
    let run = monitor("slub", "slub_debug=T,a", "create a 64; create b 64; alloc a 2; alloc b 2; free a 1").exits(0);
    assert_eq!(["TRACE a alloc", "TRACE a free", "TRACE b"].map(|words| run.text.matches(words).count()), [2, 1, 0]);

    let run = monitor("slub", "slub_debug=A,a", "create a 64; create b 64; fail 100%; alloc a 1; alloc b 1");
    assert_eq!(run.figures("alloc", "allocated"), [0, 1]);

    let run = monitor("slub", "slub_debug=FZPUO", "create a 64; create b 4096; show a; show b").exits(0);
    assert!(matches!(run.figures("show", "size")[..], [(65..), 4096]), "{}", run.text);
}

#[test]
fn a_parameter_has_its_effect_or_says_that_it_has_none() {
    let commands = "create a 4096; show a";
    let run = monitor("slub", "slab_max_order=1", commands);
    assert!(run.figures("show", "order") == [1] && !run.text.contains("warning"), "{}", run.text);
    monitor("slab", "slub-max-order=0", commands)
        .says(&["warning: kernel parameter slub-max-order has no effect on SLAB"]);
    monitor("slob", "slab_max_order=1", commands)
        .says(&["slab_reap has no effect on SLOB", "warning: kernel parameter slab_max_order has no effect on SLOB"]);
}

#[test]
fn a_command_line_from_linux_boots_quietly_and_its_commands_still_run() {
    let run = monitor("slab", "console=ttyAMA0 quiet init_on_alloc=on -- single -- \"a -- b\"", "meminfo").exits(0);
    assert!(run.text.starts_with("> meminfo\ntotal_pages="), "{}", run.text);
}

#[test]
fn quiet_leaves_only_errors_and_a_high_loglevel_shows_everything() {
    // A word that is unknown, one that SLAB does not heed, and a lack of memory each get a warning.
    let (warned, commands) = ("nonsense slub_min_order=1 slab_max_order=11", "kmalloc 1000M; kmalloc 1000M");
    let run = monitor("slab", &format!("{warned} quiet"), commands).says(&["error: out of memory"]);
    assert!(run.text.starts_with("> kmalloc") && !run.text.contains("warning"), "{}", run.text);
    let run = monitor("slab", &format!("{warned} quiet loglevel=15"), commands);
    assert!(!run.text.contains("bad value"), "{}", run.text);
    run.says(&["'nonsense'", "has no effect", "is on node 0", "warning: out of memory"]);
}

//! Typing at the prompt.

use std::process::Command;

use flagstone::input::help::HELP;

use crate::harness::*;

fn typed(keys: &str) -> Run {
    finish(&mut qemu(image("slab"), "-smp 2 -append selftest=0"), keys)
}

/// `make run` on a terminal.
fn on_a_terminal(keys: &str) -> Run {
    let program = "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";
    finish(Command::new("python3").args(["-c", program, "make", "run", "APPEND=selftest=0"]), keys)
}

#[test]
fn the_prompt_edits_lines_and_recalls_them() {
    let run = typed("kmallox\x7fc 100\r\x1b[A\x7f\x7f\x7f3k\rhelp free\rpoweroff\r");
    run.says(&["slabinfo - version", "flagstone> ", "usable=128", "usable=4096", "free NAME COUNT|all"]).exits(0);
}

#[test]
fn tab_completes_commands_caches_and_their_aliases() {
    typed("cre\tinode 200\rcreate twin 200\rsho\tin\t\ralloc tw\t3\rshow kmalloc-1\t\x03quit\r")
        .says(&["merged=inode", "name=inode", "allocated=3", "kmalloc-128"])
        .exits(0);
}

#[test]
fn a_mistake_on_a_terminal_does_not_fail_make_but_a_heap_bug_does() {
    let mistakes = "alocc a 1\rshow nothing\rexit\r";
    assert_eq!(on_a_terminal(mistakes).says(&["did you mean alloc?", "no cache called"]).status, 0);
    assert_ne!(
        on_a_terminal("create a 64 debug=Z\ralloc a 1\rpoke $+64 1\rvalidate\rexit\r").says(&["BUG a"]).status,
        0
    );
    // Keys from a pipe are a script.
    typed(mistakes).exits(2);
}

#[test]
fn named_addresses_outlast_the_dollar() {
    let commands = "kmalloc 64; let a; let inside $a+8; kmalloc 64; whatis $inside-3; kfree $a; let a $b; whatis $a";
    let run = monitor("slab", "", commands).says(&["offset=5 state=live", "'$b' has no value", "state=free"]).exits(2);
    let first = run.figures("kmalloc", "addr")[0];
    assert_eq!(run.figures("whatis", "addr"), [first + 5, first]);
}

#[test]
fn help_gives_a_form_a_sentence_and_an_example_that_works() {
    // These need an initrd or another kernel, take seconds, or are the end.
    let apart = ["source", "replay", "lab", "stress", "bench", "selftest", "crash", "poweroff"];
    let mut script = String::from("create inode 200\n");
    for help in HELP {
        let before = if help.name() == "free_pages" { "alloc_pages 0" } else { "kmalloc 100" };
        script += &format!("? {}\n", help.name());
        if !apart.contains(&help.name()) {
            script += &format!("{before}; {}; fail off\n", help.example);
        }
    }
    let script = file(script);
    let run = boot("slab", &[("APPEND", "selftest=0"), ("SCRIPT", path(&script))]).exits(0);
    let expected: Vec<_> =
        HELP.iter().map(|help| format!("{}\n  {}.\n  Example: {}", help.form, help.what, help.example)).collect();
    assert_eq!(run.outputs("?"), expected);
}

#[test]
fn lines_that_are_pasted_from_the_manual_and_from_linux_run() {
    let keys = "flagstone> create a 64 SLAB_HWCACHE_ALIGN\r> cpu=1 alloc a 10,000 GFP_ATOMIC\r\
        kmalloc 1KiB GFP_KERNEL | __GFP_ZERO\rwhatis ffff800000000100\rpoweroff\r";
    typed(keys).says(&["allocated=10000", "usable=1024", "section=text"]).exits(0);
}

#[test]
fn after_a_failed_allocation_the_dollar_names_nothing() {
    let failures = [
        "fail 1; kmalloc 64",
        "fail 1; krealloc $ 4k",
        "fail 1; alloc a 1",
        "fail 3; alloc a 5",
        "alloc nothing 1",
        "alloc_pages 0 node=1",
    ];
    let rounds = failures.map(|failure| format!("kmalloc 64; {failure}; kfree $")).join("; ");
    let run = monitor("slab", "", &format!("create a 64; kmalloc 8; snapshot; {rounds}; snapshot"));
    let refusals = run.outputs("kfree").into_iter().filter(|output| output.starts_with("error: '$' has no value"));
    assert_eq!(refusals.count(), failures.len(), "{}", run.text);
    // The view must stop pointing at the object that `$` was.
    assert!(run.outputs("snapshot")[1].contains(r#""address":0,"cache":null,"whatis":null"#), "{}", run.text);
}

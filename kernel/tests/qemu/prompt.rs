//! Typing at the prompt.

use std::process::Command;

use flagstone::input::help::HELP;

use crate::harness::*;

fn typed(keys: &str) -> Run {
    finish(&mut qemu(image("slab"), "-append selftest=0"), keys)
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

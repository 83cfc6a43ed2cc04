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
    let run = boot("slab", &[("APPEND", "selftest=0 slab_stats=1"), ("SCRIPT", path(&script))]).exits(0);
    let expected: Vec<_> =
        HELP.iter().map(|help| format!("{}\n  {}.\n  Example: {}", help.form, help.what, help.example)).collect();
    let before_the_words = run.outputs("?").into_iter().map(|output| output.split("\nWhat it prints:").next().unwrap());
    assert_eq!(before_the_words.collect::<Vec<_>>(), expected);
}

#[test]
fn help_explains_each_key_and_column_that_a_command_prints_on_any_allocator() {
    let commands = "create a 200; create twin 200; create off 2048 ctor; create b 64 debug=FZU usersize=8; \
        alloc a 30; whatis $; alloc b 2; usercopy $ 8; whatis $+70; free a 1; show a; show off; show b; \
        kmalloc 100; krealloc $ 9M; whatis $; alloc_pages 1; whatis $; buddymap $; free_pages $; \
        whatis 0xffff800000000100; whatis 0xffff0078000bff00; slabinfo a; meminfo; lockstat; leaks; validate; \
        group g 1k; group; stress 0";
    for allocator in ALLOCATORS {
        let helps: String = HELP.iter().map(|help| format!("; help {}", help.name())).collect();
        let run = monitor(allocator, "slab_stats=1", &format!("{commands}{helps}"));
        assert!(!run.text.contains("unknown command"), "{}", run.text);
        for name in commands.split("; ").map(|command| command.split(' ').next().unwrap()) {
            let exactly = |line: &&str| line.split([' ', '\n']).next() == Some(name);
            let printed: Vec<_> =
                run.text.split("\n> ").filter(exactly).flat_map(|part| part.lines().skip(1)).collect();
            let help = run.outputs(&format!("help {name}\n"))[0].split_once("What it prints:").unwrap().1;
            let explained: Vec<_> = help
                .lines()
                .filter_map(|line| line.split_once(':'))
                .flat_map(|(keys, _)| keys.trim().split(", "))
                .collect();
            for word in printed.iter().flat_map(|line| line.split(' ')) {
                let key = word
                    .split_once('=')
                    .map(|(key, _)| key)
                    .or(word.strip_prefix('<').and_then(|word| word.strip_suffix('>')));
                assert!(key.is_none_or(|key| explained.contains(&key)), "{allocator}: help {name} lacks {word}");
            }
        }
    }
}

#[test]
fn dmesg_repeats_the_log_and_has_it_even_when_the_console_is_quiet() {
    let run = monitor("slab", "", "kmalloc 2000M; dmesg; dmesg");
    let before = run.text.split("\n> dmesg").next().unwrap();
    let logged = before.lines().filter(|line| line.starts_with('[')).collect::<Vec<_>>().join("\n");
    assert!(logged.contains("slab_state DOWN"), "{}", run.text);
    assert_eq!(run.outputs("dmesg"), [&logged; 2]);
    let quiet = monitor("slab", "quiet", "dmesg").says(&["> dmesg", "start_kernel", "slab_state FULL"]).exits(0);
    assert!(quiet.text.starts_with("> dmesg"), "{}", quiet.text);
}

#[test]
fn a_log_that_overflows_keeps_its_newest_lines_whole() {
    let run = monitor("slub", "", "create a 64 debug=T; alloc a 1000; dmesg").exits(0);
    let (lost, kept) = run.outputs("dmesg")[0].split_once('\n').unwrap();
    assert!(lost.ends_with("bytes of older lines are lost]") && kept.len() > 32_000, "{lost} {}", kept.len());
    assert!(run.outputs("alloc")[0].contains(&format!("\n{kept}\nallocated=1000")), "{kept}");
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

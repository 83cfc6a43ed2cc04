//! Scripts that were run on Linux, through the real monitor. Every word that Linux answered must
//! be in the monitor's answer. `slab/tests/heap/recorded/README.md` has the format.

use crate::harness::*;

/// A command, and the lines that Linux answered.
struct Exchange<'a> {
    command: &'a str,
    answer: Vec<&'a str>,
}

fn exchanges(transcript: &str) -> Vec<Exchange<'_>> {
    let mut exchanges = Vec::new();
    for line in transcript.lines() {
        match line.strip_prefix("> ") {
            Some(command) => exchanges.push(Exchange { command, answer: Vec::new() }),
            None => exchanges.last_mut().unwrap().answer.push(line),
        }
    }
    exchanges
}

/// The node that a line of `show` is about, if it is about one.
fn node_of(line: &str) -> Option<&str> {
    line.split(' ').next().filter(|word| word.starts_with("node="))
}

/// Runs a transcript on the machine that it was recorded on.
fn play(allocator: &str, nodes: &str, name: &str) {
    let transcript = std::fs::read_to_string(root().join("slab/tests/heap/recorded").join(name)).unwrap();
    let exchanges = exchanges(&transcript);
    assert!(exchanges.iter().filter(|exchange| !exchange.answer.is_empty()).count() > 100);

    // `alloc` prints no offset, so `whatis` is asked where the slab starts.
    let is_alloc = |command: &str| command.starts_with("alloc ") || command.starts_with("kmalloc ");
    let line = |Exchange { command, .. }: &Exchange| {
        format!("{command}{}\n", if is_alloc(command) { "; whatis $" } else { "" })
    };
    let script = file(exchanges.iter().map(line).collect::<String>());
    let merging = if transcript.contains("merged=") { "slab_merge" } else { "slab_nomerge" };
    let parameters = format!("selftest=0 slab_reap=0 {merging}");
    let variables = [("APPEND", &*parameters), ("NUMA", nodes), ("SCRIPT", path(&script))];
    let run = boot(allocator, &variables).exits(0);

    // The first output is that of `source`.
    let mut outputs = run.outputs("").into_iter().skip(1);
    for (number, Exchange { command, answer }) in (1..).zip(exchanges) {
        let mut output = outputs.next().unwrap().to_string();
        if is_alloc(command) {
            let offset = figure(&output, "addr") - figure(outputs.next().unwrap(), "slab");
            output += &format!("\noffset={offset}");
        }
        if command.starts_with("create ") && !output.contains("merged=") {
            output += "\nmerged=none";
        }
        for linux in answer {
            let ours = output.lines().filter(|ours| node_of(ours) == node_of(linux)).collect::<Vec<_>>().join("\n");
            for (key, expected) in linux.split(' ').map(|word| word.split_once('=').unwrap()) {
                assert_eq!(value(&ours, key), expected, "{key} after command {number}, {command}:\n{output}");
            }
        }
    }
}

#[test]
#[ignore = "scripts/soak qemu runs it"]
fn slab_answers_as_linux_does_on_two_nodes() {
    play("slab", "2", "slab-two-nodes.txt");
}

#[test]
#[ignore = "scripts/soak qemu runs it"]
fn slab_answers_as_linux_does_while_it_is_tuned_and_reaped() {
    play("slab", "1", "slab-upkeep.txt");
    play("slab", "2", "slab-two-nodes-upkeep.txt");
}

#[test]
#[ignore = "scripts/soak qemu runs it"]
fn slub_answers_as_linux_does() {
    play("slub", "1", "slub-steps.txt");
    play("slub", "2", "slub-two-nodes.txt");
}

#[test]
#[ignore = "scripts/soak qemu runs it"]
fn slob_answers_as_linux_does() {
    play("slob", "1", "slob-steps.txt");
}

#[test]
#[ignore = "scripts/soak qemu runs it"]
fn slab_and_slub_merge_as_linux_does() {
    play("slab", "1", "slab-merging.txt");
    play("slub", "1", "slub-merging.txt");
}

#[test]
#[ignore = "scripts/soak qemu runs it"]
fn sheaves_answers_as_linux_does() {
    for name in ["sheaves-geometry.txt", "sheaves-steps.txt", "sheaves-scatter.txt"] {
        play("sheaves", "1", name);
    }
    play("sheaves", "2", "sheaves-two-nodes.txt");
}

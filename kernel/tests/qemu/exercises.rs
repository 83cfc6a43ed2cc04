//! The manual's exercises: their commands are run, and their answers held against the output.

use std::process::Command;

use flagstone::input::number;

use crate::harness::*;

struct Exercise {
    title: String,
    question: String,
    commands: String,
    output: String,
    reason: String,
}

fn exercises() -> Vec<Exercise> {
    let page = std::fs::read_to_string(root().join("docs/exercises.md")).unwrap();
    let read = |text: &str| {
        let (title, text) = text.split_once('\n').unwrap();
        let [question, commands, _, output, reason] = text.split("```").collect::<Vec<_>>()[..] else {
            panic!("{title}")
        };
        let [commands, output] = [commands, output].map(|block| block.split_once('\n').unwrap().1.into());
        Exercise { title: title.into(), question: question.into(), commands, output, reason: reason.into() }
    };
    let exercises: Vec<_> = page.split("\n## ").skip(1).map(read).collect();
    assert!(exercises.len() >= 10);
    exercises
}

/// Runs a make command, and what is typed after it: at the monitor's prompt, or at gdb's.
fn run(session: &str) -> String {
    let (command, typed) = session.split_once('\n').unwrap();
    let is_gdb = command.starts_with("make gdb");
    let prompt = if is_gdb { "(gdb) " } else { "flagstone> " };
    let script =
        file(typed.lines().map(|line| format!("{}\n", line.strip_prefix(prompt).unwrap())).collect::<String>());
    let input = if is_gdb { "GDB_ARGS=\"-batch -x '$0'\"" } else { "SCRIPT=\"$0\"" };
    let run = finish(Command::new("sh").args(["-c", &format!("{command} {input}"), path(&script)]), "");
    // When the kernel powers off, gdb may or may not take that for an error.
    assert!((is_gdb || run.status == 0) && !run.text.contains("\nerror: "), "{}", run.text);
    // What the boot printed is no part of the answer.
    run.text.split_once("\n> ").unwrap().1.into()
}

/// Whether a line of output is as shown, with `…` for any text.
fn fits(shown: &str, line: &str) -> bool {
    match shown.split_once('…') {
        None => shown == line.trim_end(),
        Some((start, more)) => line
            .strip_prefix(start)
            .is_some_and(|rest| (0..=rest.len()).any(|skip| rest.get(skip..).is_some_and(|rest| fits(more, rest)))),
    }
}

#[test]
fn each_exercise_prints_what_its_answer_shows() {
    // The grader runs on the host, and its own tests check its exercise.
    let in_qemu = exercises().into_iter().filter(|exercise| !exercise.commands.contains("make grade"));
    for Exercise { title, commands, output, .. } in in_qemu {
        let printed: String = format!("\n{commands}").split("\n$ ").skip(1).map(run).collect();
        let mut lines = printed.lines();
        for shown in output.lines() {
            assert!(lines.any(|line| fits(shown, line)), "{title}: expected {shown:?} in its place:\n{printed}");
        }
    }
}

/// The value of a sum, in which × and / come before + and -.
fn evaluate(sum: &str) -> usize {
    match [" + ", " - ", " × ", " / "].into_iter().find_map(|sign| Some((sign, sum.rsplit_once(sign)?))) {
        Some((" + ", (left, right))) => evaluate(left) + evaluate(right),
        Some((" - ", (left, right))) => evaluate(left) - evaluate(right),
        Some((" × ", (left, right))) => evaluate(left) * evaluate(right),
        Some((_, (left, right))) => evaluate(left) / evaluate(right),
        None => number(sum).unwrap(),
    }
}

fn numbers(text: &str) -> Vec<usize> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric());
    words.filter_map(|word| number(word.trim_start_matches('x'))).collect()
}

#[test]
fn each_figure_in_a_question_or_a_reason_is_shown_or_worked_out() {
    for Exercise { title, question, commands, output, reason } in exercises() {
        // Besides the page's size and Linux's versions, small factors need no source.
        let [question, reason] = [question, reason].map(|text| text.replace("2.6.24", "").replace("2.6", ""));
        let mut known = [numbers(&commands), numbers(&output), vec![4096]].concat();
        for text in question.split('`').chain(reason.split('`')) {
            let sum = text.split_once(" = ");
            let used = numbers(sum.map_or(text, |(sum, _)| sum));
            let is_known = |figure: &usize| known.contains(figure) || (sum.is_some() && *figure <= 5);
            assert!(used.iter().all(is_known), "{title}: a figure from nowhere: {text}");
            if let Some((sum, result)) = sum {
                assert_eq!(evaluate(sum), evaluate(result), "{title}: {text}");
                known.push(evaluate(result));
            }
        }
    }
}

#[test]
fn the_comparison_s_script_prints_its_table() {
    let page = std::fs::read_to_string(root().join("docs/comparison.md")).unwrap();
    let [_, session, table] = page.split("```").collect::<Vec<_>>()[..] else { panic!("the page has one script") };
    let session = session.strip_prefix("console\n$ ").unwrap();
    for allocator in ["slab", "slub", "sheaves", "tuned"] {
        let printed = run(&session.replace("ALLOCATOR=slab", &format!("ALLOCATOR={allocator}")));
        let row = format!("| `{allocator}` | {} | {} |", figure(&printed, "slab_pages"), figure(&printed, "freemiss"));
        assert!(table.contains(&row), "{row}");
    }
}

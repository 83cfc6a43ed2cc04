//! The grader as a learner meets it: a program's output and its exit status.

use std::fs;
use std::path::Path;
use std::process::Command;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
const MINE: &str = env!("CARGO_BIN_EXE_mine");
const ANSWER: &str = env!("CARGO_BIN_EXE_answer");
const SPECIMENS: &str = env!("CARGO_BIN_EXE_specimens");

/// The exit status, and all that was printed.
fn run(command: &mut Command) -> (Option<i32>, String) {
    let output = command.output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn run_on_text(command: &mut Command, trace: &str) -> (Option<i32>, String) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("my trace"), trace).unwrap();
    run(command.current_dir(&folder).arg("my trace"))
}

/// A trace that allocates these sizes. The grader frees them afterwards, in the same order.
fn allocations(sizes: &[u64]) -> String {
    let line = |(index, size)| {
        let fields = format!("ptr=ffff0000c000{index:02}00 bytes_req={size} bytes_alloc={size} gfp_flags=GFP_KERNEL");
        format!("sh-1 [000] ..... 1.000000: kmalloc: call_site=f+0x4/0x8 {fields}\n")
    };
    sizes.iter().enumerate().map(line).collect()
}

/// Whether a line is as shown, with `…` for any text.
fn fits(shown: &str, line: &str) -> bool {
    let Some((start, more)) = shown.split_once('…') else { return shown == line };
    let fits_after = |rest: &str| (0..=rest.len()).filter_map(|skip| rest.get(skip..)).any(|rest| fits(more, rest));
    line.strip_prefix(start).is_some_and(fits_after)
}

#[track_caller]
fn expect((status, text): (Option<i32>, String), expected_status: i32, shown: &str) {
    let mut lines = text.lines();
    for shown in shown.lines() {
        assert!(lines.any(|line| fits(shown, line)), "expected {shown:?} in its place:\n{text}");
    }
    assert_eq!(status, Some(expected_status), "{text}");
}

/// Events 1 to 3 allocate, and 4 to 6 free.
fn specimen(name: &str) -> (Option<i32>, String) {
    run_on_text(Command::new(SPECIMENS).env("SPECIMEN", name), &allocations(&[16, 32, 48]))
}

/// Expects a fault of a kind, in the third allocation or the second free.
#[track_caller]
fn expect_fault(name: &str, kind: &str, event: usize, cause: &str) {
    let call = if event == 3 { "alloc, size 48" } else { "free, size 32" };
    expect(specimen(name), 1, &format!("FAULT {kind} in my trace, at event {event} ({call}, align 8): {cause}"));
}

/// The line that names the place of a specimen's fault.
fn place(name: &str) -> String {
    let index = include_str!("specimens.rs").lines().position(|line| line.contains(&format!("(\"{name}\","))).unwrap();
    format!("\n  at …specimens.rs:{}", index + 1)
}

#[test]
fn a_bad_block_is_named_with_its_event() {
    expect_fault("null", "null", 3, "alloc returned null…");
    expect_fault("overlap", "overlap", 3, "the 48-byte block … overlaps the 32-byte block … (from event 2), …");
    expect_fault("misaligned", "misaligned", 3, "the 48-byte block at 0x…004 … is 4 bytes past a multiple of 8");
    expect_fault("foreign", "outside", 3, "… is in no page that pages.alloc gave");
    expect_fault("past-the-end", "outside", 3, "… ends 32 bytes past the end of its pages");
    expect_fault("stale", "outside", 3, "… which event 3 gave back");
}

#[test]
fn damage_is_blamed_on_the_call_that_did_it_and_not_on_the_free_that_found_it() {
    expect_fault("scribble", "damaged", 3, "this call wrote to byte 9 of the 32-byte block … (from event 2), …");
}

#[test]
fn a_misuse_of_pages_is_named_with_its_line() {
    for (name, kind, event, cause) in [
        ("frees-twice", "pages-freed-twice", 5, "… (from event 1) was already given back at event 4"),
        ("frees-live-page", "pages-still-in-use", 3, "… the 32-byte block … (from event 2) is live"),
        ("wrong-count", "wrong-pages", 5, "pages.free(0x…000, 2) must name just the 1-page run …"),
        ("wrong-start", "wrong-pages", 5, "pages.free(0x…008, 1) must name just the 1-page run …"),
        ("frees-foreign", "wrong-pages", 5, "it gave back 0x1, which is in no page …"),
        ("no-pages", "bad-count", 3, "… not 0"),
        ("greedy", "out-of-memory", 3, "it holds 3 pages, and there is no room for 262144 more…"),
    ] {
        expect_fault(name, kind, event, &format!("{cause}{}", place(name)));
    }
    let shown = "FAULT page-used-after-free …: byte 16 of … (from event 1) was written after event 4 gave it back";
    expect(specimen("writes-freed-page"), 1, shown);
}

#[test]
fn a_leak_names_what_was_lost() {
    expect_fault("leak", "leaked", 5, "the 32-byte block … (from event 2) was never used again, …: [1, 2, 3, 4]");
    expect(specimen("loses-pages"), 1, "FAULT leaked in my trace, at event 9 …: the 1-page run … never held a block…");
}

#[test]
fn a_crash_is_named_with_its_event_and_its_line() {
    for (name, kind, cause) in [
        ("panic", "panic", "index out of bounds…"),
        ("abort", "crash", "it aborted…"),
        ("null-link", "segfault", "it used a null pointer, at offset 8"),
        ("assumes-zeros", "segfault", "… from a new or freed page (0xaaaa…)?"),
    ] {
        expect_fault(name, kind, 3, &format!("{cause}{}", place(name)));
    }
    expect_fault("recursion", "stack-overflow", 3, &format!("…{}", place("recursion")));
}

#[test]
fn an_endless_loop_is_stopped() {
    expect_fault("loop", "endless-loop", 3, &format!("…{}", place("loop")));
}

#[test]
fn memory_that_would_not_be_counted_is_refused() {
    expect_fault("vec", "uncounted", 3, "it took … bytes of the host's heap, as Box, Vec, …");
    expect(specimen("large-struct"), 1, "FAULT uncounted: the struct has 4104 bytes, but may have 4096; …");
}

#[test]
fn the_script_refuses_a_static_that_changes() {
    let copy = tempfile::tempdir().unwrap();
    for folder in ["scripts", "harnesses/grade"] {
        fs::create_dir_all(copy.path().join(folder)).unwrap();
    }
    for script in ["scripts/grade", "scripts/env.sh"] {
        fs::copy(Path::new(ROOT).join(script), copy.path().join(script)).unwrap();
    }
    let harmless = "// No static mut here.\nstatic SIZES: [usize; 2] = [8, 16];\nfn f(_: &'static mut u8) {}\n";
    for item in ["static mut FREE: usize = 0;", "  pub static FREE: AtomicUsize = AtomicUsize::new(0);"] {
        fs::write(copy.path().join("harnesses/grade/mine.rs"), format!("{harmless}{item}\n")).unwrap();
        let refusal = run(Command::new("bash").arg(copy.path().join("scripts/grade")));
        expect(refusal, 1, "grade: harnesses/grade/mine.rs:4: a static that changes …");
    }
}

#[test]
fn pages_that_are_kept_or_fragmented_are_no_leak() {
    expect(run(Command::new(SPECIMENS).env("SPECIMEN", "first-fit").arg("aligned")), 0, "ok  aligned …");
}

#[test]
fn the_file_to_edit_works_and_its_peak_is_the_pages_that_it_held() {
    // The naive allocator needs 1 + 2 + 1 pages. A request for nothing counts as one for a byte.
    let trace = allocations(&[100, 5000, 0, 1 << 32]);
    let shown = "my trace          5       16       16 …\nSpeed is not shown…\nwarning: my trace: 1 requests … skipped";
    expect(run_on_text(Command::new(SPECIMENS).env("SPECIMEN", "no fault"), &trace), 0, shown);
    expect(run_on_text(&mut Command::new(MINE), &trace), 0, "ok  my trace      6 events …");
}

#[test]
fn the_answer_passes_the_workloads_that_look_for_mistakes_with_figures_that_repeat() {
    let memory = |workload| {
        let (status, text) = run(Command::new(ANSWER).arg(workload));
        assert_eq!(status, Some(0), "{text}");
        text.split_once("\nSpeed over SLUB's").unwrap().0.to_owned()
    };
    assert_eq!(memory("aligned"), memory("aligned"));
    assert!(memory("sizes").starts_with("ok  sizes"));
}

#[test]
fn a_trace_that_cannot_be_used_is_not_the_learner_s_fault() {
    expect(run(Command::new(ANSWER).arg("hole")), 2, "grade: hole: no such file, and not one of sizes, …, boot");
    expect(run_on_text(&mut Command::new(ANSWER), ""), 2, "grade: my trace: the trace is empty");
    expect(run_on_text(&mut Command::new(ANSWER), &allocations(&[60 << 20; 5])), 2, "… 300 MiB live at once …");
}

#[test]
fn the_exercise_s_answer_prints_what_the_manual_shows_and_beats_the_naive_allocator() {
    let page = fs::read_to_string(Path::new(ROOT).join("docs/exercises.md")).unwrap();
    let (workload, rest) = page.split_once("$ make grade TRACE=").unwrap().1.split_once('\n').unwrap();
    let shown = rest.split_once("```text\n").unwrap().1.split_once("```").unwrap().0;
    let (status, text) = run(Command::new(ANSWER).arg(workload));
    let peaks = text.lines().find_map(|line| line.strip_prefix(workload)).unwrap();
    let peaks: Vec<usize> = peaks.split_whitespace().map(|figure| figure.parse().unwrap()).collect();
    let [live, yours, naive, ref ours @ ..] = peaks[..] else { panic!("{text}") };
    assert!(live <= yours && yours < naive, "{text}");
    assert!(ours.len() == 5 && ours.iter().all(|peak| (live..naive).contains(peak)), "{text}");
    expect((status, text), 0, shown);
}

//! Replaying traces.

use std::process::Command;

use crate::harness::*;

fn replay(trace: &str, variables: &[(&str, &str)]) -> Run {
    boot("slab", &[&[("APPEND", "selftest=0"), ("CMD", "replay"), ("INITRD", trace)], variables].concat())
}

fn results(run: &Run) -> Vec<&str> {
    let lines: Vec<_> = run.text.lines().filter(|line| line.starts_with("allocator=")).collect();
    assert_eq!(lines.iter().map(|line| value(line, "allocator")).collect::<Vec<_>>(), ALLOCATORS, "{}", run.text);
    lines
}

#[test]
fn every_recorded_trace_replays_cleanly_and_its_bytes_add_up() {
    let counts = std::fs::read_to_string(root().join("kernel/traces/counts.txt")).unwrap();
    for (name, counts) in counts.lines().filter_map(|line| line.split_once(' ')) {
        let run = replay(&format!("kernel/traces/{name}"), &[]).says(&[counts]).exits(0);
        for line in results(&run) {
            assert_eq!(["failed", "corrupt", "leaked_pages"].map(|key| figure(line, key)), [0; 3]);
            assert_eq!(figure(line, "end_requested_bytes"), figure(counts, "end_live_bytes"));
            for moment in ["peak", "end"] {
                let parts = ["requested", "rounding", "metadata", "free", "parked"]
                    .map(|part| figure(line, &format!("{moment}_{part}_bytes")));
                let held = figure(line, &format!("{moment}_pages")) * 4096;
                assert!(parts.iter().sum::<usize>() == held && parts[2] < 700_000 + held / 20, "{line}");
            }
        }
    }
}

#[test]
#[ignore = "scripts/soak qemu runs it"]
fn the_figures_repeat_and_follow_the_kernel_parameters() {
    let trace = "kernel/traces/files.txt.gz";
    let (first, again, tuned) =
        (replay(trace, &[]), replay(trace, &[]), replay(trace, &[("APPEND", "selftest=0 slub_max_order=0")]));
    assert_eq!(results(&first), results(&again));
    let released = |line| figure(line, "slabs_released");
    assert!(results(&first).into_iter().all(|line| (1..figure(line, "slabs_made")).contains(&released(line))));
    assert!(results(&first)[0] == results(&tuned)[0] && results(&first)[1] != results(&tuned)[1]);
}

#[test]
fn caches_of_one_size_are_reported_apart_and_under_their_whole_names() {
    let event = |n| {
        let site = format!("a_function_with_a_long_name+0x{n}/0x80");
        format!(" a-1 [0] 1.0: kmem_cache_alloc: call_site={site} ptr={n}00 bytes_req=8 bytes_alloc=64 gfp_flags=x\n")
    };
    let run = replay(path(&file(event(4) + &event(8))), &[]).exits(0);
    for offset in [4, 8] {
        assert!(run.text.contains(&format!("size-64@a_function_with_a_long_name+0x{offset} ")), "{}", run.text);
    }
}

#[test]
fn make_replay_writes_csv_and_a_chart_with_names_as_plain_text() {
    let event = |name: &str, rest: &str| format!(" a-1 [009] 1.0: {name}: {rest}\n");
    let trace = file(
        event("kmem_cache_alloc", "ptr=100 name==1+\"<b>\", bytes_req=8 bytes_alloc=64 gfp_flags=x")
            + &event("kmalloc", "ptr=200 bytes_req=99999999999 bytes_alloc=0 gfp_flags=x")
            + &event("kmem_cache_alloc", "ptr=300 bytes_req=9000000 bytes_alloc=9000000 gfp_flags=x"),
    );
    let out = tempfile::tempdir().unwrap();
    let run = finish(
        Command::new("make").args(["replay", &format!("TRACE={}", path(&trace))]).env("REPLAY_OUT", out.path()),
        "",
    );
    assert!(run.status == 0 && results(&run).iter().all(|line| figure(line, "failed") == 2), "{}", run.text);
    let written = |name| std::fs::read_to_string(out.path().join(name)).unwrap();
    assert!(written("figures.csv").starts_with("allocator,peak_pages,"));
    assert_eq!(written("figures.csv").lines().count(), 1 + ALLOCATORS.len());
    assert!(written("caches.csv").contains("slab,\"'=1+\"\"<b>\"\",\","), "{}", written("caches.csv"));
    assert!(written("memory.svg").contains("SLOB") && written("memory.svg").contains("a name, with $paces"));
}

#[test]
fn make_replay_against_a_setting_shows_whose_memory_and_instructions_it_changes() {
    let event = |n: usize| {
        format!(" a-1 [{}] 1.0: kmalloc: ptr={n}000 bytes_req=4000 bytes_alloc=4096 gfp_flags=x\n", n / 2000)
    };
    let (trace, out) = (file((1..=3001).map(event).collect::<String>()), tempfile::tempdir().unwrap());
    let replay = |against| {
        let arguments = ["replay", &format!("TRACE={}", path(&trace)), against];
        finish(Command::new("make").args(arguments).env("REPLAY_OUT", out.path()), "")
    };
    assert_eq!(replay("AGAINST=slub_max_order=0").says(&["What slub_max_order=0 changes:", "SLUB"]).status, 0);
    let written = |name| std::fs::read_to_string(out.path().join(name)).unwrap();
    let changes = written("changes.txt");
    let row = |allocator, key| {
        let line = changes.split_once(allocator).unwrap().1.lines().find(|line| line.contains(key)).unwrap();
        line.split_whitespace().skip(1).collect::<Vec<_>>()
    };
    assert_eq!(["peak_pages", "instructions"].map(|key| row("SLAB", key)[2]), ["none"; 2], "{changes}");
    // Smaller slabs waste less, and have to be made more often.
    assert!(
        row("SLUB", "peak_pages")[2].starts_with('-') && row("SLUB", "instructions")[2].starts_with('+'),
        "{changes}"
    );
    assert!((20.0..400.0).contains(&row("SLUB", "instructions")[0].parse::<f64>().unwrap()), "{changes}");
    assert!(written("against/memory.svg").contains("with slub_max_order=0") && written("memory.svg").contains("SLUB"));
    assert_ne!(replay("AGAINST=slub_max_ordr=0").says(&["AGAINST was not understood"]).status, 0);
}

#[test]
fn a_trace_that_is_too_large_is_refused_with_a_size_that_will_do() {
    let trace = "kernel/traces/boot.txt.gz";
    let refused = replay(trace, &[("MEM", "24M")]).says(&["error: the trace is too large"]).exits(2);
    replay(trace, &[("MEM", value(&refused.text, "MEM"))]).says(&["failed=0", "failed=0", "failed=0"]).exits(0);
}

#[test]
fn memory_that_runs_out_is_a_refusal_and_not_a_count_of_failures() {
    let objects = |count: usize, bytes: usize| {
        let event =
            |n| format!(" a-1 [0] 1.0: kmalloc: ptr={n}000 bytes_req={bytes} bytes_alloc={bytes} gfp_flags=x\n");
        file((1..=count).map(event).collect::<String>())
    };
    // The first is foreseen. In the second, red zones double what each object takes.
    for (trace, memory, parameters) in [(objects(10, 5 << 20), "64M", ""), (objects(5000, 4096), "48M", "slab_debug=Z")]
    {
        let parameters = format!("selftest=0 {parameters}");
        let replay = |memory| replay(path(&trace), &[("MEM", memory), ("APPEND", &parameters)]);
        let refused = replay(memory).says(&["error: the trace is too large"]).exits(2);
        replay(value(&refused.text, "MEM")).says(&["failed=0", "failed=0", "failed=0"]).exits(0);
    }
}

#[test]
fn make_finds_the_memory_for_a_short_trace_of_large_objects_unless_it_is_told() {
    // Each takes 4 MiB, but only the bytes asked for are touched.
    let event = |n| format!(" a-1 [0] 1.0: kmem_cache_alloc: ptr={n}000 bytes_req=8 bytes_alloc=4194304 gfp_flags=x\n");
    let (trace, out) = (file((1..=260).map(event).collect::<String>()), tempfile::tempdir().unwrap());
    let replay = |memory| {
        let arguments = ["replay", &format!("TRACE={}", path(&trace)), memory];
        finish(Command::new("make").args(arguments).env("REPLAY_OUT", out.path()), "")
    };
    assert_ne!(replay("MEM=1G").says(&["try MEM="]).status, 0);
    assert_eq!(replay("MEM=").says(&["trying again", "failed=0", "failed=0", "failed=0"]).status, 0);
}

#[test]
fn a_file_that_is_no_trace_gets_its_cause() {
    let empty = file("");
    replay(path(&file("PERFILE2....")), &[]).says(&["error: ", "perf script"]).exits(2);
    assert_ne!(make(&["replay", &format!("TRACE={}", path(&empty))]).says(&["the trace is empty"]).status, 0);
}

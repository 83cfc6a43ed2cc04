//! Reading traces, in the forms in which users have them.

use std::io::{Read, Write};
use std::time::Duration;

use flagstone::input::trace::{Action, Counts, Step, Trace, TraceError};

pub const FORMS: &str = include_str!("../../traces/forms.txt");
pub const MORE_FORMS: &str = include_str!("../../traces/more-forms.txt");

fn file(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/traces/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn read(file: impl AsRef<[u8]>) -> Result<Trace, TraceError> {
    Trace::read(file.as_ref(), |_| ())
}

pub fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::GzBuilder::new()
        .filename("trace")
        .comment("x")
        .extra(*b"ab")
        .write(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text).and(encoder.finish()).unwrap()
}

fn forks(lines: usize) -> String {
    let mut text = String::new();
    flate2::read::GzDecoder::new(&file("forks.txt.gz")[..]).read_to_string(&mut text).unwrap();
    text.lines().take(lines).flat_map(|line| [line, "\n"]).collect()
}

#[test]
fn every_recorded_trace_has_its_counts() {
    let expected: Vec<_> =
        include_str!("../../traces/counts.txt").lines().filter_map(|line| line.split_once(' ')).collect();
    assert_eq!(expected.len(), 5);
    for (name, counts) in expected {
        assert_eq!(read(file(name)).unwrap().counts.to_string(), counts, "{name}");
    }
}

#[test]
fn the_steps_follow_the_rules() {
    let trace = read(FORMS).unwrap();
    let alloc = |cache, bytes, zero| Action::Alloc { cache, bytes, zero };
    let first = [
        alloc(None, 100, false),
        alloc(Some(0), 224, false),
        alloc(None, 1000, true),
        alloc(Some(1), 3000, false),
        alloc(None, 40, true),
    ];
    let then = [Action::Free, Action::Free, Action::Free, alloc(None, 60, false), Action::Free];
    assert_eq!(trace.steps.iter().map(|step| step.action).collect::<Vec<_>>(), [first, then].concat());
    assert_eq!(trace.steps.iter().map(|step| step.cpu).collect::<Vec<_>>(), [0, 1, 2, 3, 0, 1, 95, 0, 0, 2]);
    assert_eq!(caches_used(&trace), ["size-256@new_packet+0x4", "size-3008@new_task+0x8"]);
    assert!(trace.warnings.len() == 1 && trace.warnings[0].starts_with("28 events were lost"));
}

/// The name of the cache of each `kmem_cache_alloc`.
fn caches_used(trace: &Trace) -> Vec<String> {
    let cache = |step: &Step| if let Action::Alloc { cache, .. } = step.action { cache } else { None };
    trace.steps.iter().filter_map(cache).map(|cache| trace.caches[usize::from(cache)].name.clone()).collect()
}

#[test]
fn an_object_is_of_the_cache_that_it_or_its_free_or_its_call_site_s_other_objects_name() {
    let alloc = |ptr, site, size, name| {
        format!(
            "kmem_cache_alloc: call_site={site}/0x80 ptr={ptr}00 {name} bytes_req=8 bytes_alloc={size} gfp_flags=x\n"
        )
    };
    let free = |ptr, name| format!("kmem_cache_free: call_site=z+0x4/0x8 ptr={ptr}00 name={name}\n");
    let events = [
        (alloc(1, "f+0x4", 64, "name=own") + &free(1, "other"), "own"),
        (alloc(2, "f+0x4", 64, ""), "one"),
        (alloc(3, "f+0x4", 64, "") + &free(3, "one"), "one"),
        (alloc(3, "f+0x4", 64, "") + &free(3, "t\x01o"), "t?o"),
        (alloc(3, "f+0x4", 64, "") + "kfree: ptr=300\n", "one"),
        (alloc(4, "g+0x4", 64, "") + &free(4, "own"), "own"),
        (alloc(5, "f+0x4", 32, ""), "size-32@f+0x4"),
        (alloc(6, "f+0x8", 64, ""), "size-64@f+0x8"),
        ("kmem_cache_alloc: ptr=700 bytes_req=8 bytes_alloc=64 gfp_flags=x\n".into(), "size-64"),
    ];
    let (lines, caches): (String, Vec<_>) = events.into_iter().unzip();
    let trace = read(lines).unwrap();
    assert_eq!(caches_used(&trace), caches);
    assert_eq!(trace.caches.len(), 6, "{:?}", trace.caches);
}

#[test]
fn real_caches_of_one_size_stay_apart() {
    for (name, expected) in [("files.txt.gz", [4057, 120]), ("forks.txt.gz", [417, 1208])] {
        let used = caches_used(&read(file(name)).unwrap());
        assert_eq!(["filp", "maple_node"].map(|cache| used.iter().filter(|&used| used == cache).count()), expected);
    }
}

#[test]
fn a_kernel_that_was_debugged_gets_one_warning_and_alignment_gets_none() {
    let warnings = |trace: Trace| trace.warnings.into_iter().filter(|text| text.contains("debug")).collect::<Vec<_>>();
    let event = "a-1 [0] 1.0: kmem_cache_alloc: ptr=100 bytes_req=192 bytes_alloc=520 gfp_flags=x\n";
    let [warning] = &warnings(read(format!("{FORMS}{event}{event}")).unwrap())[..] else { panic!("not one warning") };
    assert!(warning.starts_with("2 lines, from line 21 on") && warning.contains("rounding"), "{warning}");
    for name in ["boot.txt.gz", "files.txt.gz", "forks.txt.gz", "forms.txt", "more-forms.txt"] {
        assert_eq!(warnings(read(file(name)).unwrap()), [""; 0], "{name}");
    }
}

#[test]
fn lines_that_are_wrapped_at_any_width_are_said_to_be() {
    let clean = forks(400);
    for width in 60..=140 {
        let between_words = |line: &str| line[..=width].rfind(' ').unwrap();
        for cut in [&between_words as &dyn Fn(&str) -> usize, &|_| width] {
            let mut wrapped = String::new();
            for mut line in clean.lines() {
                while line.len() > width && !line.starts_with('#') {
                    let (start, rest) = line.split_at(cut(line));
                    wrapped += &format!("{start}\n");
                    line = rest.trim_start();
                }
                wrapped += &format!("{line}\n");
            }
            let message = read(wrapped).map(|trace| trace.counts).unwrap_err().to_string();
            assert!(message.contains("seems to be wrapped"), "{width}: {message}");
        }
    }
    let perf = "\n0.1 a/1 kmem:kmalloc(call_site: -21307, ptr: 0x200,\nbytes_req: 24, bytes_alloc: 32)\n";
    assert!(read(perf).unwrap_err().to_string().starts_with("line 2 seems to be wrapped"));
}

#[test]
fn lttng_s_text_is_named_with_the_forms_that_are_read() {
    for event in ["kmem_kmalloc", "kmem_cache_alloc"] {
        let fields = "call_site = 0xFFFF1, ptr = 0xFFFF2, bytes_req = 32, bytes_alloc = 32, gfp_flags = 3264";
        let line = format!("[12:00:01.1] (+0.1) host {event}: {{ cpu_id = 1 }}, {{ {fields} }}\n");
        let message = read(line).unwrap_err().to_string();
        assert!(["LTTng", "ftrace", "trace-cmd", "perf"].iter().all(|word| message.contains(word)), "{message}");
    }
}

#[test]
fn messy_files_count_as_the_clean_one_does() {
    for clean in [FORMS.to_string(), forks(3000)] {
        let counts = |file: Vec<u8>| read(file).map(|trace| trace.counts);
        let each_line = |change: &dyn Fn(&str) -> String| clean.lines().map(change).collect::<String>().into_bytes();
        let renamed = |task: &str| {
            each_line(&|line| {
                if line.starts_with(' ') { format!(" {task}{}\n", line.trim_start()) } else { format!("{line}\n") }
            })
        };
        let (first, second) = clean.as_bytes().split_at(clean.len() / 2);
        let noise = " => kfree+0x10/0x20\n  sh-9 [001] ..... 5.0: tracing_mark_write: 1.0: kfree: ptr=1234\n";
        let grepped = |word: &str| clean.replace(word, &format!("\x1b[01;31m\x1b[K{word}\x1b[m\x1b[K")).into_bytes();
        let forms = [
            ("a coloured event", grepped("kmalloc")),
            ("colours all over", grepped("0")),
            ("other events with our fields", each_line(&|line| format!("{line}\nmm_page_alloc: pfn=1 gfp_flags=x\n"))),
            ("gzip", gzip(clean.as_bytes())),
            ("two gzip members", [gzip(first), gzip(second), vec![0; 9]].concat()),
            ("CRLF", each_line(&|line| format!("{line}\r\n"))),
            ("CR", each_line(&|line| format!("{line}\r"))),
            ("byte-order mark", gzip(format!("\u{feff}{clean}").as_bytes())),
            ("other lines", each_line(&|line| format!("{line}\n{noise}"))),
            ("a huge line", format!("{}\n{clean}", "x ".repeat(50_000)).into_bytes()),
            ("brackets", renamed("a [7] b")),
            ("a time in the name", renamed("é 1.5: ")),
            ("an event in the name", renamed("kfree: ")),
            ("no last newline", clean.trim_end().into()),
        ];
        let expected = counts(clean.clone().into_bytes()).unwrap();
        for (form, file) in forms {
            assert_eq!(counts(file), Ok(expected), "{form}");
        }
    }
}

#[test]
fn a_last_line_cut_anywhere_is_skipped() {
    let clean = forks(400);
    let expected: Counts = read(&clean).unwrap().counts;
    for event in [" kmalloc: ", " kmem_cache_alloc: ", " kfree: "] {
        let line = clean.lines().find(|line| line.contains(event)).unwrap();
        for len in 0..line.len() {
            assert_eq!(read(format!("{clean}{}", &line[..len])).unwrap().counts, expected, "{}", &line[..len]);
        }
    }
}

#[test]
fn what_cannot_be_replayed_gets_its_cause() {
    let packed = gzip(FORMS.as_bytes());
    let mut wrong_sum = packed.clone();
    wrong_sum[packed.len() - 6] ^= 1;
    let cases = [
        (vec![], "empty"),
        (gzip(b" \n\n"), "empty"),
        (b"# tracer: nop\nhello\n".to_vec(), "none of the 2 lines"),
        (b"\x17\x08Dtracing6\0".to_vec(), "trace-cmd report"),
        (gzip(b"PERFILE2h"), "perf script"),
        (packed[..packed.len() / 2].to_vec(), "cut short"),
        (wrong_sum, "checksum"),
        (FORMS.replace("bytes_req=224", "bytes_req=2x4").into(), "line 4: the event's bytes_req"),
        (FORMS.replace("ptr=0xa1b2c3d4", "").into(), "line 10: the event's ptr"),
        (FORMS.replace("bytes_req=224", "bytes_req=2x4").replace('\n', "\r\n").into(), "line 4: the event's"),
        (b"\n a 1 [0] 1.0: kmem:kfree:\n".to_vec(), "1 lines, from line 2 on, have events in a form"),
        (b"a-1 [0] 1.0: kfree: ptr=(____ptrval____)\n".to_vec(), "echo 0 > options/hash-ptr"),
    ];
    for (file, cause) in cases {
        let message = read(file).unwrap_err().to_string();
        assert!(message.contains(cause), "{cause}: {message}");
    }
    let partly = read(format!("{FORMS}a-1 [0] 1.0: kfree: ptr=(____ptrval____)\n")).unwrap();
    assert_eq!((partly.counts.events, partly.warnings.len()), (13, 2));
}

#[test]
fn each_tracer_s_form_gives_its_cpu_and_those_without_one_get_one_warning() {
    let trace = read(MORE_FORMS).unwrap();
    assert_eq!(trace.steps.iter().map(|step| step.cpu).collect::<Vec<_>>(), [1, 2, 3, 3, 1, 0, 0, 2]);
    assert_eq!(trace.caches[0].size, 384);
    assert_eq!(trace.warnings, ["2 lines, from line 6 on, tell no CPU, and count as CPU 0"]);
}

#[test]
fn the_cpu_and_the_time_are_found_in_every_context() {
    let micros = Duration::from_micros;
    let contexts = [
        ("  <idle>-0      12dNh2     0.000003:", Some(12), micros(3)),
        ("  worker-41    [007]d..1.  0.000003:", Some(7), micros(3)),
        ("  worker-41        3.....    5us :", Some(3), micros(5)),
        ("  worker-41        3d.s1. 9000us#:", Some(3), micros(9000)),
        ("  worker-41      2d..1.     0.000004: (+9)", Some(2), micros(4)),
        ("instance:   worker-41 [005] 0.000006:", Some(5), micros(6)),
        ("  worker    41 [002] 0.000007:    1", Some(2), micros(7)),
        ("  worker    41 [002]    1", Some(2), Duration::ZERO),
        ("     0.008 worker/41", None, micros(8)),
        ("  a [7]    41 0.000009:", None, micros(9)),
        ("  3dmark 0.000009:", None, micros(9)),
    ];
    for (context, cpu, time) in contexts {
        let allocation = "kmalloc: ptr=100 bytes_req=8 gfp_flags=x";
        let trace = read(format!("a-1 [0] 0.0: {allocation}\n{context} kmem:kfree: ptr=100\n")).unwrap();
        assert_eq!((trace.counts.frees, trace.steps[1].cpu, trace.duration), (1, cpu.unwrap_or(0), time), "{context}");
        assert_eq!(trace.warnings.iter().any(|warning| warning.contains("no CPU")), cpu.is_none(), "{context}");
    }
}

#[test]
fn fields_may_be_numbers_or_in_perf_trace_s_brackets() {
    let lines = [
        "a-1 [0] 1.0: kmalloc: ptr=0x100 (256) bytes_req=0x18 (24) gfp_flags=0xdc0 (3520) accounted=(0)",
        "0.1 a/1 kmem:kmalloc(call_site: -21307, ptr: 0x200, bytes_req: 24, bytes_alloc: 32, gfp_flags: 3264)",
        "0.2 a/1 kmem:kmalloc(call_site=ffff ptr=0x300 bytes_req=24 bytes_alloc=32 gfp_flags=GFP_NOFS|__GFP_ZERO)",
        "0.3 a/1 kmem:kfree(call_site: -21307, ptr: 0x200)",
        "0.4 a/1 kmem:kfree(call_site: -21307)",
        "0.5 kmem:kfree:(close_thing+0x14) call_site=ffff ptr=(nil)",
        "",
    ];
    let trace = read(lines.join("\n")).unwrap();
    let alloc = |zero| Action::Alloc { cache: None, bytes: 24, zero };
    let actions: Vec<_> = trace.steps.iter().map(|step| step.action).collect();
    assert_eq!((actions, trace.counts.null), (vec![alloc(true), alloc(false), alloc(true), Action::Free], 2));
}

#[test]
fn a_line_that_names_an_event_and_is_not_read_is_counted() {
    let event = "kfree: call_site=f+0x4/0x8 ptr=ffff000001000000";
    let unread = [
        format!("  worker 41 3 0 00000000 00000012 [00000007] 0.012ms (+0.001ms): {event}"),
        format!("# a-1 [001] 1.0: {event}"),
        format!(" a-1 [001] 1.0: {event} a-1 [002] 1.0: {event}"),
        format!("tracing_mark_write: 1.0: {event}"),
        format!("{} a-1 [001] 1.0: {event}", "x".repeat(5000)),
        r#"{"name": "kfree", "cpu": 1, "ptr": 4096}"#.into(),
    ];
    let clean = read(FORMS).unwrap();
    for line in unread {
        let trace = read(format!("{FORMS}{line}\n")).unwrap();
        assert_eq!(trace.counts, clean.counts, "{line}");
        let warning = trace.warnings.last().unwrap();
        assert!(warning.starts_with("1 lines, from line 21 on") && warning.contains("unread"), "{line}: {warning}");
    }
    let others = " => kfree+0x10/0x20\n a-1 [0] 1.0: kfree <-close_thing\n a-1 [0] 1.0: kfree_skb: skbaddr=1\n";
    assert_eq!(read(format!("{FORMS}{others}")).unwrap().warnings, clean.warnings);
}

#[test]
fn every_tracer_s_note_of_lost_events_adds_up() {
    let notes = "# entries-in-buffer/entries-written: 5/105 #P:4\n# latency: 0 us, #5/1005, CPU#0 | (M:server)\n\
        LOST 10000 events!\n a 1 [0] 1.0: PERF_RECORD_LOST lost 100000\n";
    assert!(read(format!("{notes}{FORMS}")).unwrap().warnings[0].starts_with("111128 events were lost"));
}

#[test]
fn more_caches_than_a_step_can_name_are_refused_for_what_they_are() {
    let event = |n| format!("kmem_cache_alloc: ptr={n}00 name=c{n} bytes_req=8 bytes_alloc=8 gfp_flags=x\n");
    assert_eq!(read((1..=65537).map(event).collect::<String>()).unwrap_err(), TraceError::TooManyCaches(65537));
}

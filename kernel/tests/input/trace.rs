//! Reading traces, in the forms in which users have them.

use std::io::{Read, Write};

use flagstone::input::trace::{Action, Counts, Trace, TraceError};

pub const FORMS: &str = include_str!("../../traces/forms.txt");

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
    assert_eq!(expected.len(), 4);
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
    assert_eq!(trace.caches.iter().map(|cache| cache.label()).collect::<Vec<_>>(), ["size-256", "size-3008"]);
    assert!(trace.warnings.len() == 1 && trace.warnings[0].starts_with("28 events were lost"));
}

#[test]
fn caches_go_by_name_or_else_by_size_and_the_name_of_their_frees() {
    let alloc = |ptr, name| {
        format!("a-1 [0] 1.0: kmem_cache_alloc: ptr={ptr}00 {name} bytes_req=8 bytes_alloc=64 gfp_flags=x\n")
    };
    let free = "a-1 [0] 1.0: kmem_cache_free: ptr=300 name=di\x1bnode\n";
    let trace =
        read([alloc(1, "name=one"), alloc(2, "name=two"), alloc(3, ""), alloc(4, "name=one"), free.into()].concat())
            .unwrap();
    assert_eq!(trace.caches.iter().map(|cache| cache.label()).collect::<Vec<_>>(), ["one", "two", "di?node"]);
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
        let forms = [
            ("gzip", gzip(clean.as_bytes())),
            ("two gzip members", [gzip(first), gzip(second), vec![0; 9]].concat()),
            ("CRLF", each_line(&|line| format!("{line}\r\n"))),
            ("byte-order mark", gzip(format!("\u{feff}{clean}").as_bytes())),
            ("other lines", each_line(&|line| format!("{line}\n{noise}"))),
            ("a huge line", format!("{}\n{clean}", "x ".repeat(50_000)).into_bytes()),
            ("brackets", renamed("a [7] b")),
            ("a time in the name", renamed("é 1.5: ")),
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
        (b"a-1 [0] 1.0: kfree: ptr=(____ptrval____)\n".to_vec(), "echo 0 > options/hash-ptr"),
    ];
    for (file, cause) in cases {
        let message = read(file).unwrap_err().to_string();
        assert!(message.contains(cause), "{cause}: {message}");
    }
    let partly = read(format!("{FORMS}a-1 [0] 1.0: kfree: ptr=(____ptrval____)\n")).unwrap();
    assert_eq!((partly.counts.events, partly.warnings.len()), (13, 2));
}

//! One line of a trace.
//!
//! Every tool prints a task, a CPU in brackets, a time and a colon, the event's name and a colon,
//! and then `key=value` words. What comes between those varies, and a task's name can be anything.

use core::time::Duration;

/// What a line is.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Line<'a> {
    Other,
    /// A note that the buffer overflowed, and by how many events.
    Lost(u64),
    Event(Event<'a>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Kmalloc,
    CacheAlloc,
    Kfree,
    CacheFree,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Event<'a> {
    pub(super) kind: Kind,
    pub(super) cpu: u16,
    pub(super) time: Duration,
    pub(super) fields: Fields<'a>,
}

/// The values that a replay needs, as they were printed.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Fields<'a> {
    pub(super) ptr: Option<&'a [u8]>,
    pub(super) bytes_req: Option<&'a [u8]>,
    pub(super) bytes_alloc: Option<&'a [u8]>,
    pub(super) gfp_flags: &'a [u8],
    pub(super) name: Option<&'a [u8]>,
    /// How many `key=value` words there are, and the last one's value.
    pub(super) count: usize,
    pub(super) last: &'a [u8],
}

pub(super) fn number(digits: &[u8], radix: u32) -> Option<u64> {
    let digit =
        |sum: u64, &byte: &u8| sum.checked_mul(radix.into())?.checked_add(char::from(byte).to_digit(radix)?.into());
    digits.iter().try_fold(0, digit).filter(|_| !digits.is_empty())
}

fn split_once(bytes: &[u8], at: u8) -> Option<(&[u8], &[u8])> {
    bytes.iter().position(|&byte| byte == at).map(|index| (&bytes[..index], &bytes[index + 1..]))
}

/// Seconds with a fraction, or else the ticks of another clock, which are taken for nanoseconds.
fn time(word: &[u8]) -> Option<Duration> {
    let word = word.strip_suffix(b":")?;
    let Some((seconds, fraction)) = split_once(word, b'.') else { return number(word, 10).map(Duration::from_nanos) };
    let scale = 10u64.pow(9usize.checked_sub(fraction.len())? as u32);
    Some(Duration::new(number(seconds, 10)?, (number(fraction, 10)? * scale) as u32))
}

fn cpu(word: &[u8]) -> Option<u16> {
    number(word.strip_suffix(b"]")?.rsplit(|&byte| byte == b'[').next()?, 10)?.try_into().ok()
}

fn kind(name: &[u8]) -> Option<Kind> {
    match name.strip_prefix(b"kmem:").unwrap_or(name) {
        b"kmalloc:" | b"kmalloc_node:" => Some(Kind::Kmalloc),
        b"kmem_cache_alloc:" | b"kmem_cache_alloc_node:" => Some(Kind::CacheAlloc),
        b"kfree:" => Some(Kind::Kfree),
        b"kmem_cache_free:" => Some(Kind::CacheFree),
        _ => None,
    }
}

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// ftrace's `CPU:2 [LOST 3 EVENTS]`, trace-cmd's `CPU:1 [25 EVENTS DROPPED]`, the header's
/// `entries-in-buffer/entries-written: 5/8`, and perf's `PERF_RECORD_LOST lost 3`.
fn lost(line: &[u8]) -> Option<u64> {
    let mut rest = words(line);
    match rest.next()? {
        b"#" => {
            let (kept, written) =
                split_once(rest.skip_while(|word| !word.ends_with(b"entries-written:")).nth(1)?, b'/')?;
            number(written, 10)?.checked_sub(number(kept, 10)?)
        }
        first
            if first.starts_with(b"CPU:")
                && rest.clone().any(|word| word.starts_with(b"EVENTS") || word.starts_with(b"[EVENTS")) =>
        {
            Some(rest.find_map(|word| number(word.strip_prefix(b"[").unwrap_or(word), 10)).unwrap_or(1))
        }
        _ => number(rest.skip_while(|&word| word != b"PERF_RECORD_LOST").nth(2)?, 10),
    }
}

pub(super) fn parse(line: &[u8]) -> Line<'_> {
    // ftrace pads a task's name on the left, so a line that starts with `#` is a comment.
    let event = if line.starts_with(b"#") { None } else { event(line) };
    event.map(Line::Event).or_else(|| lost(line).map(Line::Lost)).unwrap_or(Line::Other)
}

fn event(line: &[u8]) -> Option<Event<'_>> {
    let (mut rest, mut before) = (words(line), [&[][..]; 2]);
    loop {
        let word = rest.next()?;
        if let Some(time) = time(word) {
            // perf may print the sample's period between the time and the name.
            let mut after = rest.clone().skip_while(|word| number(word, 10).is_some());
            // What looked like a time was part of the task's name unless an event's comes next.
            if let Some(name) = after.next().filter(|name| name.ends_with(b":") && name[0].is_ascii_alphabetic()) {
                // The CPU comes just before the time, or before the flags. perf may leave it out.
                let cpu = before.into_iter().find_map(cpu).unwrap_or(0);
                return Some(Event { kind: kind(name)?, cpu, time, fields: fields(after) });
            }
        }
        before = [word, before[0]];
    }
}

fn fields<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> Fields<'a> {
    let mut fields = Fields::default();
    while let Some(word) = words.next() {
        let Some((key, mut value)) = split_once(word, b'=') else { continue };
        match key {
            b"ptr" => {
                // Old kernels pad `(null)` to a pointer's width.
                value = if value.is_empty() { words.next().unwrap_or(value) } else { value };
                fields.ptr = Some(value);
            }
            b"bytes_req" => fields.bytes_req = Some(value),
            b"bytes_alloc" => fields.bytes_alloc = Some(value),
            b"gfp_flags" => fields.gfp_flags = value,
            b"name" => fields.name = Some(value),
            _ => {}
        }
        (fields.count, fields.last) = (fields.count + 1, value);
    }
    fields
}

//! One line of a trace: a [context](super::context), the event's name, and its [fields](super::fields).

use super::context::{self, Context};
use super::fields::{self, Fields};
use super::text::{contains, number, split_once, words};

/// What a line is.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Line<'a> {
    Other,
    /// A note that the buffer overflowed, and by how many events.
    Lost(u64),
    Event(Event<'a>),
    /// It names one of our events, in a form that cannot be read.
    Unread,
    /// It has an event's fields, but no event.
    Fields,
    /// It is one of our events, as LTTng prints them.
    Lttng,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Kmalloc,
    CacheAlloc,
    Kfree,
    CacheFree,
}

const EVENTS: [(&[u8], Kind); 6] = [
    (b"kmalloc", Kind::Kmalloc),
    (b"kmalloc_node", Kind::Kmalloc),
    (b"kmem_cache_alloc", Kind::CacheAlloc),
    (b"kmem_cache_alloc_node", Kind::CacheAlloc),
    (b"kfree", Kind::Kfree),
    (b"kmem_cache_free", Kind::CacheFree),
];

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Event<'a> {
    pub(super) kind: Kind,
    pub(super) context: Context,
    pub(super) fields: Fields<'a>,
}

pub(super) fn parse(line: &[u8]) -> Line<'_> {
    if line.ends_with(b" }") && contains(line, b" ptr = ") && names_event(line) {
        return Line::Lttng;
    }
    // ftrace pads a task's name on the left, so a line that starts with `#` is a comment.
    if !line.starts_with(b"#")
        && let Some((before, kind, after)) = split_at_name(line)
    {
        return match context::parse(before).zip(Fields::parse(after)) {
            // A name alone does not show that this is a damaged event, rather than some other text.
            None | Some((Context { cpu: None, time: None }, Fields { ptr: None, .. })) => Line::Unread,
            Some((context, fields)) => Line::Event(Event { kind, context, fields }),
        };
    }
    match lost(line) {
        Some(events) => Line::Lost(events),
        None if fields::stand_alone(line) => Line::Fields,
        None if resembles_event(line) => Line::Unread,
        None => Line::Other,
    }
}

/// The event that some text starts with, and what follows: `kfree:`, `kmem:kfree:` or `kmem:kfree(`.
fn named(text: &[u8]) -> Option<(Kind, &[u8])> {
    let qualified = text.strip_prefix(b"kmem:");
    EVENTS.iter().find_map(|&(name, kind)| match qualified.unwrap_or(text).strip_prefix(name)? {
        rest @ [b':', ..] => Some((kind, rest)),
        rest @ [b'(', ..] if qualified.is_some() => Some((kind, rest)),
        _ => None,
    })
}

/// Finds the last event's name before the fields. An earlier one is part of a task's name.
fn split_at_name(line: &[u8]) -> Option<(&[u8], Kind, &[u8])> {
    let mut found = None;
    for (index, &byte) in line.iter().enumerate() {
        match byte {
            b'=' if found.is_some() => break,
            b'k' if index == 0 || line[index - 1].is_ascii_whitespace() => {
                found = named(&line[index..]).map(|(kind, after)| (&line[..index], kind, after)).or(found);
            }
            _ => {}
        }
    }
    found
}

/// Whether a line has an event's name and a pointer's field, in any form.
fn resembles_event(line: &[u8]) -> bool {
    let has_ptr = [&b"ptr="[..], b"ptr:", b"ptr\""].iter().any(|field| contains(line, field));
    has_ptr && names_event(line)
}

fn names_event(line: &[u8]) -> bool {
    EVENTS.iter().any(|(name, _)| contains(line, name))
}

/// ftrace's `CPU:2 [LOST 3 EVENTS]`, trace-cmd's `CPU:1 [25 EVENTS DROPPED]`, perf's
/// `PERF_RECORD_LOST lost 3` and `LOST 3 events!`, and what a header tells.
fn lost(line: &[u8]) -> Option<u64> {
    let mut rest = words(line);
    match rest.next()? {
        b"#" => lost_by_header(line),
        b"LOST" => number(rest.next()?, 10),
        first
            if first.starts_with(b"CPU:")
                && rest.clone().any(|word| word.starts_with(b"EVENTS") || word.starts_with(b"[EVENTS")) =>
        {
            Some(rest.find_map(|word| number(word.strip_prefix(b"[").unwrap_or(word), 10)).unwrap_or(1))
        }
        _ => number(rest.skip_while(|&word| word != b"PERF_RECORD_LOST").nth(2)?, 10),
    }
}

/// `# entries-in-buffer/entries-written: 5/8`, or the latency format's `# latency: 0 us, #5/8, CPU#0`.
fn lost_by_header(line: &[u8]) -> Option<u64> {
    let mut rest = words(line).skip(1);
    let counts = match rest.next()? {
        b"latency:" => rest.nth(2)?.strip_prefix(b"#")?.strip_suffix(b",")?,
        b"entries-in-buffer/entries-written:" => rest.next()?,
        _ => return None,
    };
    let (kept, written) = split_once(counts, b'/')?;
    number(written, 10)?.checked_sub(number(kept, 10)?)
}

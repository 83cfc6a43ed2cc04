//! What a line says before the event's name: the task, the CPU and the time.
//!
//! A task's name can be anything, so the words are read from the last one backwards.
//!
//! ```text
//! worker-41 [002] d.s1. 10.000002:    ftrace; trace-cmd and perf script have no flags
//! worker-41 [002] 10.000002: (+125)   trace-cmd report --ts-diff
//! worker-41 2d.s1. 10.000002:         trace-cmd report -l
//! worker-41 2d.s1. 12us+:             ftrace's latency-format
//! worker 41 [002] 10.000002: 1        perf script, with the sample's period
//! worker 41 [002]                     perf script, without the time
//! 10.007 worker/41                    perf trace, in milliseconds
//! ```

use core::time::Duration;

use super::text::{number, split_digits, split_once, words};

/// Where and when an event happened, as far as its line tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Context {
    pub(super) cpu: Option<u16>,
    pub(super) time: Option<Duration>,
}

/// Reads the text before an event's name. It is none if the name is only part of what another
/// event printed, or if the form is one in which the CPU might be mistaken.
pub(super) fn parse(text: &[u8]) -> Option<Context> {
    if has_another_event(text) {
        return None;
    }
    let is_extra = |word: &&[u8]| number(word, 10).is_some() || word.starts_with(b"(+") && word.ends_with(b")");
    let mut rest = words(text).rev();
    let mut after_time = rest.clone();
    let time = match after_time.find(|word| !is_extra(word)).and_then(|word| word.strip_suffix(b":")) {
        // The latency format's mark for a short delay is a space, which parts the colon from the time.
        Some(b"") => Some(timestamp(after_time.next()?)?),
        Some(word) => Some(timestamp(word)?),
        None => None,
    };
    if time.is_some() {
        rest = after_time;
    }
    let cpu = cpu(rest.next(), rest.next());
    // With no CPU before it, a first word that ends in a colon is some other event's name.
    if cpu.is_none() && words(text).next().is_some_and(is_name) {
        return None;
    }
    Some(Context { cpu, time: time.or_else(|| milliseconds(words(text).next()?)) })
}

fn is_name(word: &[u8]) -> bool {
    word.ends_with(b":") && word[0].is_ascii_alphabetic()
}

/// Whether a name comes straight after a time or a CPU, which is the place of an event's.
fn has_another_event(text: &[u8]) -> bool {
    let ends_context = |word: &[u8]| word.strip_suffix(b":").and_then(timestamp).is_some() || bracketed(word).is_some();
    let mut before = &[][..];
    words(text).any(|word| {
        let before = core::mem::replace(&mut before, word);
        is_name(word) && ends_context(before)
    })
}

/// The CPU, given the last word before the time and the one before that.
fn cpu(last: Option<&[u8]>, second_last: Option<&[u8]>) -> Option<u16> {
    let (last, second_last) = (last?, second_last.unwrap_or_default());
    // A longer number after brackets is a process's, and the brackets are part of its name.
    let is_flags_or_period = number(last, 10).is_none_or(|period| period == 1);
    bracketed(last).or_else(|| before_flags(last)).or_else(|| bracketed(second_last).filter(|_| is_flags_or_period))
}

/// `[002]`, which may touch the words on either side.
fn bracketed(word: &[u8]) -> Option<u16> {
    let start = word.iter().rposition(|&byte| byte == b'[')?;
    let (digits, rest) = split_once(&word[start + 1..], b']')?;
    number(digits, 10).filter(|_| rest.is_empty() || are_flags(rest))?.try_into().ok()
}

/// `2d.s1.`
fn before_flags(word: &[u8]) -> Option<u16> {
    let (digits, flags) = split_digits(word);
    number(digits, 10).filter(|_| are_flags(flags))?.try_into().ok()
}

/// One character each for masked interrupts, a pending switch and the kind of handler, then counts.
fn are_flags(word: &[u8]) -> bool {
    let [masked, _, handler, counts @ ..] = word else { return false };
    b".dDbX".contains(masked)
        && b".hHszZ".contains(handler)
        && counts.iter().all(|&count| count == b'.' || count.is_ascii_hexdigit())
}

/// Seconds with a fraction, microseconds with a mark for the delay, or else the ticks of another
/// clock, which are taken for nanoseconds.
fn timestamp(word: &[u8]) -> Option<Duration> {
    let (digits, rest) = split_digits(word);
    match rest {
        [] => number(digits, 10).map(Duration::from_nanos),
        [b'u', b's'] | [b'u', b's', _] => number(digits, 10).map(Duration::from_micros),
        _ => seconds(word),
    }
}

fn seconds(word: &[u8]) -> Option<Duration> {
    let (whole, fraction) = split_once(word, b'.')?;
    let scale = 10u64.pow(9usize.checked_sub(fraction.len())? as u32);
    Some(Duration::new(number(whole, 10)?, (number(fraction, 10)? * scale) as u32))
}

fn milliseconds(word: &[u8]) -> Option<Duration> {
    seconds(word).map(|time| time / 1000)
}

//! Linux's allocation traces, from text to a list of steps. docs/replay.md has the rules.

mod caches;
mod colour;
mod context;
mod fields;
mod file;
mod line;
mod text;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::time::Duration;

use hashbrown::HashMap;

use self::caches::{Clue, Origins};
use self::fields::Fields;
pub use self::file::text_size;
use self::file::{End, LONGEST};
use self::line::{Event, Kind, Line};
use self::text::{integer, number};

/// The page allocator's largest block. No cache has larger objects, and kmalloc takes several.
const LARGEST_BLOCK: u64 = 4 << 20;

/// What to do about lines that cannot be read.
const PLAIN_FORM: &str = "print the trace with plain perf script or trace-cmd report, or turn ftrace's verbose, raw, hex \
    and bin off under options/ and read it again";

/// What objects with padding mean.
const DEBUGGED: &str = "have padded objects, so the recording kernel seems to have been debugged, by slub_debug or KASAN; \
    the padding counts as rounding, and every allocator holds more pages than the workload needs";

/// Why a file cannot be replayed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TraceError {
    /// It has no text.
    #[error("the trace is empty")]
    Empty,
    /// It is of this other kind.
    #[error("the file is {0}")]
    NotText(&'static str),
    /// It does not unpack.
    #[error("the gzip file is damaged: {0}")]
    Gzip(&'static str),
    /// It has this many lines, but none is an event that can be replayed.
    #[error(
        "none of the {0} lines is a kmalloc, kfree, kmem_cache_alloc or kmem_cache_free event; enable those under events/kmem, or {PLAIN_FORM}"
    )]
    NoEvents(usize),
    /// This many lines name an event, from this one on, but none in a form that is known.
    #[error("{0} lines, from line {1} on, have events in a form that cannot be read; {PLAIN_FORM}")]
    Unread(usize, usize),
    /// Every pointer is hidden.
    #[error(
        "every pointer is (____ptrval____), which cannot be matched; record again after: echo 0 > options/hash-ptr"
    )]
    HiddenPointers,
    /// On this line, this field of an event is missing or is no number.
    #[error("line {0}: the event's {1} is missing or damaged")]
    Damaged(usize, &'static str),
    /// The event on this line goes on in the next.
    #[error(
        "line {0} seems to be wrapped, as by a mail program or a bug tracker; each event must be on one line, so get the trace as a file"
    )]
    Wrapped(usize),
    /// It is in LTTng's form.
    #[error(
        "the trace is LTTng's, which is not read; use the text of ftrace, trace-cmd report, perf script or perf trace"
    )]
    Lttng,
    /// It has more caches than a [`Step`] can name.
    #[error("line {0}: a trace may use at most 65536 caches and call sites")]
    TooManyCaches(usize),
    /// There is not the memory to hold it.
    #[error("the trace is too large for this machine")]
    TooLarge,
}

/// The trace's own figures, which no allocator changes. They display as `key=value` words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "docs/replay.md defines them")]
pub struct Counts {
    pub events: u64,
    pub allocs: u64,
    pub frees: u64,
    pub null: u64,
    pub unknown_frees: u64,
    pub reused: u64,
    pub cross_cpu_frees: u64,
    pub peak_live_bytes: u64,
    pub end_live_bytes: u64,
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "events={} allocs={} frees={} null={}", self.events, self.allocs, self.frees, self.null)?;
        write!(
            f,
            " unknown_frees={} reused={} cross_cpu_frees={}",
            self.unknown_frees, self.reused, self.cross_cpu_frees
        )?;
        write!(f, " peak_live_bytes={} end_live_bytes={}", self.peak_live_bytes, self.end_live_bytes)
    }
}

/// One call on the allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// The trace's CPU.
    pub cpu: u16,
    /// A small number that stands for the object while it is live.
    pub slot: u32,
    /// What is done.
    pub action: Action,
}

/// What a [`Step`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variant's doc names its fields")]
pub enum Action {
    /// Allocates `bytes`, zeroed or not, from this one of [`Trace::caches`] or else from kmalloc.
    Alloc { cache: Option<u16>, bytes: u32, zero: bool },
    /// Frees the object.
    Free,
}

impl Action {
    /// The `bytes` of a request for 4 GiB or more, which is no reason to ask for more memory.
    pub const ABSURD: u32 = u32::MAX;
}

/// A cache that the trace uses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cache {
    /// What the trace calls it, or else its size and call site, with anything unprintable replaced.
    pub name: String,
    /// The size of its objects.
    pub size: u32,
}

/// How far a trace has got. Its events are not its steps: one may do nothing, or free and then allocate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// How many events there have been.
    pub events: u64,
    /// How long after the first of them the last came.
    pub microseconds: u64,
}

/// A trace that has been read.
#[derive(Debug, Default)]
pub struct Trace {
    /// Its figures.
    pub counts: Counts,
    /// What to do.
    pub steps: Vec<Step>,
    /// The caches to do it with.
    pub caches: Vec<Cache>,
    /// How many slots the steps use.
    pub slots: usize,
    /// For each step, the event that it is of.
    stamps: Vec<Stamp>,
    /// How long after the first step the last came.
    pub duration: Duration,
    /// About how many bytes an allocator needs for the objects, at the most.
    pub footprint: u64,
    /// What a user should know about the file.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy)]
struct Live {
    slot: u32,
    bytes: u32,
    footprint: u64,
    cpu: u16,
    /// Which of the steps allocated it.
    step: usize,
}

#[derive(Default)]
struct Reader {
    trace: Trace,
    live: HashMap<u64, Live>,
    free_slots: Vec<u32>,
    origins: Origins,
    footprint: u64,
    started: Option<Duration>,
    /// How many fields the last whole event of each kind had.
    fields: [usize; 4],
    lines: usize,
    /// Whether the last line named an event.
    after_event: bool,
    /// What is wrong with the last line, unless the next shows that it is only wrapped.
    damage: Option<TraceError>,
    lost: u64,
    hidden: u64,
    /// The lines that name an event but were not read, that were read only in part, that tell no CPU, and
    /// whose objects have debugging's padding.
    unread: Lines,
    too_long: Lines,
    without_cpu: Lines,
    padded: Lines,
}

/// Some of a file's lines.
#[derive(Default)]
struct Lines {
    count: usize,
    first: usize,
}

impl Lines {
    fn add(&mut self, line: usize) {
        if self.count == 0 {
            self.first = line;
        }
        self.count += 1;
    }
}

fn push<T>(list: &mut Vec<T>, item: T) -> Result<(), TraceError> {
    list.try_reserve(1).map(|()| list.push(item)).map_err(|_| TraceError::TooLarge)
}

fn cache_footprint(size: u32) -> u64 {
    if u64::from(size) <= LARGEST_BLOCK { size.into() } else { 0 }
}

fn kmalloc_footprint(bytes: u32) -> u64 {
    match u64::from(bytes) {
        _ if bytes == Action::ABSURD => 0,
        size @ ..=LARGEST_BLOCK => size.next_power_of_two().max(32),
        size => size.next_multiple_of(LARGEST_BLOCK),
    }
}

impl Trace {
    /// Reads a file, compressed or not. `progress` is told of each line's number.
    pub fn read(file: &[u8], mut progress: impl FnMut(usize)) -> Result<Self, TraceError> {
        let (mut reader, mut blank) = (Reader::default(), true);
        file::each_line(file, |line, end| {
            blank &= line.is_empty();
            reader.line(&colour::remove(line), end).inspect(|()| progress(reader.lines))
        })?;
        reader.damage.take().map_or(Ok(()), Err)?;
        match reader.trace.counts.events {
            0 if blank => Err(TraceError::Empty),
            0 if reader.hidden > 0 => Err(TraceError::HiddenPointers),
            0 if reader.unread.count > 0 => Err(TraceError::Unread(reader.unread.count, reader.unread.first)),
            0 => Err(TraceError::NoEvents(reader.lines)),
            _ => reader.finish(),
        }
    }

    /// How far the trace has got after some steps. After the last, it is at its end.
    pub fn stamp(&self, steps: usize) -> Stamp {
        match steps {
            _ if steps >= self.steps.len() => self.latest(),
            0 => Stamp::default(),
            _ => self.stamps[steps - 1],
        }
    }

    fn latest(&self) -> Stamp {
        Stamp { events: self.counts.events, microseconds: self.duration.as_micros() as u64 }
    }
}

impl Reader {
    fn line(&mut self, line: &[u8], end: End) -> Result<(), TraceError> {
        self.lines += 1;
        if end == End::TooLong {
            self.too_long.add(self.lines);
        }
        let line = line::parse(line);
        if self.after_event && line == Line::Fields {
            return Err(TraceError::Wrapped(self.lines - 1));
        }
        self.damage.take().map_or(Ok(()), Err)?;
        self.after_event = matches!(line, Line::Event(_) | Line::Unread);
        match line {
            Line::Event(event) if end != End::File || self.looks_whole(&event) => match self.event(event) {
                Err(damage @ TraceError::Damaged(..)) => self.damage = Some(damage),
                result => result?,
            },
            Line::Event(_) => {
                self.trace.warnings.push(format!("line {}, the last, is cut short and is skipped", self.lines))
            }
            Line::Unread => self.unread.add(self.lines),
            Line::Lost(events) => self.lost = self.lost.saturating_add(events),
            Line::Lttng => return Err(TraceError::Lttng),
            Line::Fields | Line::Other => {}
        }
        Ok(())
    }

    /// Settles the caches, and adds a warning for each way in which the replay may differ from what happened.
    fn finish(self) -> Result<Trace, TraceError> {
        let Self { mut trace, origins, lost, hidden, unread, too_long, without_cpu, padded, .. } = self;
        trace.caches = origins.into_caches(&mut trace.steps)?;
        if lost > 0 {
            trace.warnings.push(format!("{lost} events were lost when the trace was recorded; raise buffer_size_kb"));
        }
        if hidden > 0 {
            trace.warnings.push(format!("{hidden} events have (____ptrval____) for a pointer, and are skipped"));
        }
        let doubts = [
            (unread, format!("name an event but are unread; {PLAIN_FORM}")),
            (too_long, format!("are unread after their first {LONGEST} bytes")),
            (without_cpu, "tell no CPU, and count as CPU 0".into()),
            (padded, DEBUGGED.into()),
        ];
        for (Lines { count, first }, what) in doubts.into_iter().filter(|(lines, _)| lines.count > 0) {
            trace.warnings.push(format!("{count} lines, from line {first} on, {what}"));
        }
        Ok(trace)
    }

    /// Whether a last line without an ending is all there: it has as many fields as others of its
    /// kind, and does not stop in the middle of one that counts.
    fn looks_whole(&self, Event { kind, fields, .. }: &Event) -> bool {
        let Some(ptr) = fields.ptr else { return false };
        let ends_with = |field: Option<&[u8]>| field.is_some_and(|value| core::ptr::eq(value, fields.last));
        let digits = ptr.strip_prefix(b"0x").unwrap_or(ptr);
        let whole_ptr = digits.len() == 16
            || ptr.ends_with(b")")
            || number(digits, 16).is_some_and(|ptr| self.live.contains_key(&ptr));
        let sized = matches!(kind, Kind::Kfree | Kind::CacheFree) || !fields.gfp_flags.is_empty();
        let cut = fields.last.is_empty()
            || [&b"true"[..], b"false"].iter().any(|word| word.starts_with(fields.last) && *word != fields.last);
        sized && !cut && fields.count >= self.fields[*kind as usize] && (whole_ptr || !ends_with(fields.ptr))
    }

    fn event(&mut self, event: Event) -> Result<(), TraceError> {
        let Event { kind, context, fields } = event;
        let damaged = |field| TraceError::Damaged(self.lines, field);
        let ptr = match fields.ptr.ok_or(damaged("ptr"))? {
            b"(null)" | b"(nil)" => 0,
            b"(____ptrval____)" | b"(ptrval)" => {
                self.hidden += 1;
                return Ok(());
            }
            digits => number(digits.strip_prefix(b"0x").unwrap_or(digits), 16).ok_or(damaged("ptr"))?,
        };
        let size = |value: Option<&[u8]>, field| {
            Ok(integer(value.unwrap_or_default()).ok_or(damaged(field))?.try_into().unwrap_or(Action::ABSURD))
        };
        let sizes = match kind {
            Kind::Kmalloc => Some((size(fields.bytes_req, "bytes_req")?, None)),
            Kind::CacheAlloc => {
                Some((size(fields.bytes_req, "bytes_req")?, Some(size(fields.bytes_alloc, "bytes_alloc")?)))
            }
            Kind::Kfree | Kind::CacheFree => None,
        };
        self.fields[kind as usize] = fields.count;
        if let Some(time) = context.time {
            self.trace.duration = time.saturating_sub(*self.started.get_or_insert(time)).max(self.trace.duration);
        }
        if context.cpu.is_none() {
            self.without_cpu.add(self.lines);
        }
        let cpu = context.cpu.unwrap_or(0);
        self.trace.counts.events += 1;
        if ptr <= 16 {
            self.trace.counts.null += 1;
            return Ok(());
        }
        let (old, counts) = (self.release(ptr, cpu)?, &mut self.trace.counts);
        match (sizes, old) {
            (Some((bytes, object_size)), _) => {
                counts.reused += u64::from(old.is_some());
                let cache = object_size.map(|size| self.origin(&fields, bytes, size)).transpose()?;
                let footprint = object_size.map_or(kmalloc_footprint(bytes), cache_footprint);
                self.allocate(ptr, cpu, cache, bytes, footprint, fields.zeroes())?;
            }
            (None, None) => counts.unknown_frees += 1,
            (None, Some(old)) => {
                counts.frees += 1;
                counts.cross_cpu_frees += u64::from(old.cpu != cpu);
                if let Action::Alloc { cache: Some(origin), .. } = &mut self.trace.steps[old.step].action
                    && let Some(name) = fields.name
                {
                    *origin = self.origins.after_free(*origin, name, self.lines)?;
                }
            }
        }
        Ok(())
    }

    /// What a `kmem_cache_alloc` itself tells of its cache.
    fn origin(&mut self, fields: &Fields, bytes_req: u32, bytes_alloc: u32) -> Result<u16, TraceError> {
        if caches::is_padded(bytes_req, bytes_alloc) {
            self.padded.add(self.lines);
        }
        let clue = fields.name.map_or_else(|| Clue::CallSite(fields.call_site.into()), |name| Clue::Name(name.into()));
        self.origins.number(clue, bytes_alloc, self.lines)
    }

    fn step(&mut self, step: Step) -> Result<(), TraceError> {
        let stamp = self.trace.latest();
        push(&mut self.trace.stamps, stamp)?;
        push(&mut self.trace.steps, step)
    }

    fn allocate(
        &mut self,
        ptr: u64,
        cpu: u16,
        cache: Option<u16>,
        bytes: u32,
        footprint: u64,
        zero: bool,
    ) -> Result<(), TraceError> {
        let slot = self.free_slots.pop().unwrap_or(self.trace.slots as u32);
        self.live.try_reserve(1).map_err(|_| TraceError::TooLarge)?;
        self.live.insert(ptr, Live { slot, bytes, footprint, cpu, step: self.trace.steps.len() });
        self.footprint += footprint;

        let Trace { counts, slots, footprint, .. } = &mut self.trace;
        (*slots, *footprint) = ((*slots).max(slot as usize + 1), self.footprint.max(*footprint));
        (counts.allocs, counts.end_live_bytes) = (counts.allocs + 1, counts.end_live_bytes + u64::from(bytes));
        counts.peak_live_bytes = counts.peak_live_bytes.max(counts.end_live_bytes);
        self.step(Step { cpu, slot, action: Action::Alloc { cache, bytes, zero } })
    }

    /// Frees the object at a pointer, if there is one.
    fn release(&mut self, ptr: u64, cpu: u16) -> Result<Option<Live>, TraceError> {
        let Some(old) = self.live.remove(&ptr) else { return Ok(None) };
        self.trace.counts.end_live_bytes -= u64::from(old.bytes);
        self.footprint -= old.footprint;
        push(&mut self.free_slots, old.slot)?;
        self.step(Step { cpu, slot: old.slot, action: Action::Free }).map(|()| Some(old))
    }
}

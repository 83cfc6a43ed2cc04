//! The monitor's commands.

mod parse;
mod words;

use core::num::NonZeroUsize;

use flagstone_buddy::MigrateType;
use flagstone_slab::{AllocFlags, CacheFlags, Failures, Policy};

pub use self::parse::{help, parse};
use super::addresses::Label;

/// What is wrong with a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError<'a> {
    /// There is no such command.
    #[error("unknown command '{0}'; try help")]
    UnknownCommand(&'a str),
    /// There is no such command, but the second is spelled much like it.
    #[error("unknown command '{0}'; did you mean {1}?")]
    Mistyped(&'a str, &'static str),
    /// The line is what one would say to Linux. The form of our command for that comes second.
    #[error("unknown command '{0}'; here that is: {1}")]
    Linuxs(&'a str, &'static str),
    /// The command takes no such word, or not twice. Its form comes second.
    #[error("unexpected word '{0}'; the form is: {1}")]
    Unexpected(&'a str, &'static str),
    /// The argument is missing. The command's form comes second.
    #[error("{0} is missing; the form is: {1}")]
    Missing(&'static str, &'static str),
    /// The word is no value for the argument.
    #[error("'{1}' is not a valid {0}")]
    Bad(&'static str, &'a str),
    /// `$` has no value.
    #[error("'{0}' has no value: the last allocation failed, or there has been none")]
    NoAddress(&'a str),
    /// No address has the name.
    #[error("'${0}' has no value; give it one with let {0}")]
    Unnamed(&'a str),
    /// The word is a name without its `$`, and might also be hexadecimal.
    #[error("'{0}' is the name of an address; write ${0}")]
    BareName(&'a str),
}

/// A command, with the arguments that [`HELP`](super::help::HELP) gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "HELP describes them")]
pub enum Command<'a> {
    Create {
        name: &'a str,
        size: usize,
        align: usize,
        flags: CacheFlags,
        ctor: bool,
        useroffset: usize,
        usersize: usize,
    },
    Alloc {
        name: &'a str,
        count: usize,
        flags: AllocFlags,
        node: Option<usize>,
    },
    Free {
        name: &'a str,
        count: Option<usize>,
        order: Order,
    },
    Kmalloc {
        size: usize,
        align: usize,
        flags: AllocFlags,
        node: Option<usize>,
    },
    Krealloc {
        address: usize,
        size: usize,
    },
    Kfree {
        address: usize,
        cache: Option<&'a str>,
    },
    AllocPages(PagesWanted),
    FreePages(usize),
    Let(Label, usize),
    Peek {
        address: usize,
        len: usize,
    },
    Poke {
        address: usize,
        byte: u8,
        len: usize,
    },
    Show(&'a str),
    Map(&'a str),
    Tune(&'a str, Policy),
    Shrink(Option<&'a str>),
    Destroy(&'a str),
    Reap,
    Slabinfo(&'a str),
    Slabtop(&'a str),
    Buddyinfo,
    Pagetypeinfo,
    Zoneinfo,
    Buddymap(Option<usize>),
    Meminfo,
    Dmesg,
    Lockstat {
        reset: bool,
    },
    Snapshot,
    Explain(bool),
    Whatis(usize),
    Leaks {
        since_mark: bool,
    },
    Mark,
    Validate,
    Usercopy {
        address: usize,
        len: usize,
    },
    Fail(Failures, Option<&'a str>),
    Groups,
    Group {
        name: Option<&'a str>,
        limit: Option<usize>,
    },
    Stress {
        seconds: usize,
        seed: u64,
    },
    Selftest(&'a str),
    Source,
    Replay {
        csv: bool,
        snapshots: bool,
    },
    Bench(&'a str),
    Lab,
    Crash(Crash),
    Help(Option<&'a str>),
    Poweroff,
}

/// Which of the kept objects `free` takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// From the newest back.
    Newest,
    /// The oldest, and every so manyth after it. `oldest` is every first.
    Every(NonZeroUsize),
    /// Any of them, by this seed.
    Random(u64),
}

/// What `alloc_pages` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PagesWanted {
    /// The block has 2^`order` pages.
    pub order: u8,
    /// The node to ask first, if not the core's own.
    pub node: Option<usize>,
    /// Whether it must be of the DMA zone, and how much of the reserve it may use.
    pub flags: AllocFlags,
    /// Which pages it should lie among.
    pub migrate_type: MigrateType,
    /// Whether it goes through the core's lists, as the heap's requests do.
    pub percpu: bool,
}

/// A way for the kernel to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// A Rust panic.
    Panic,
    /// A write to address 0.
    Fault,
    /// Recursion into the guard page.
    Overflow,
}

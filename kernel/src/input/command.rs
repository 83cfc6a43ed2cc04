//! The monitor's commands.

use core::num::NonZeroUsize;

use arrayvec::ArrayVec;
use flagstone_slab::{AllocFlags, CacheFlags, Failures, Tunables};

use super::{check, failures, number};

/// Each command's form, and what it does.
pub const HELP: &[(&str, &str)] = &[
    (
        "create NAME SIZE [align=N] [hwcache] [ctor] [reclaim] [dma] [account] [nomerge] [debug=FZPU] [useroffset=N] [usersize=N]",
        "Make a cache",
    ),
    (
        "alloc NAME COUNT [node=K] [thisnode] [atomic|nowait|memalloc] [zero] [account]",
        "Allocate objects, and keep them",
    ),
    ("free NAME COUNT|all [oldest|newest|every=K]", "Free kept objects"),
    ("kmalloc SIZE [align=N] [node=K] [thisnode] [atomic|nowait|memalloc] [zero] [dma] [account]", "Allocate a block"),
    ("krealloc ADDR SIZE", "Resize a block"),
    ("kfree ADDR [cache=NAME]", "Free a block or an object, to a named cache if you like"),
    ("peek ADDR [LEN]", "Show memory"),
    ("poke ADDR BYTE [LEN]", "Overwrite memory"),
    ("show NAME", "Print a cache's geometry and state"),
    ("map NAME", "Draw a cache"),
    ("tune NAME LIMIT BATCHCOUNT SHARED", "Resize SLAB's arrays"),
    ("shrink NAME|all", "Give unused memory back"),
    ("destroy NAME", "Destroy a cache"),
    ("reap", "Run one round of SLAB's reaper, as if 2 s had passed"),
    ("slabinfo", "Print Linux's /proc/slabinfo"),
    ("buddyinfo", "Print Linux's /proc/buddyinfo"),
    ("meminfo", "Count pages"),
    ("explain on|off", "Print the path of each allocation and free"),
    ("whatis ADDR", "Name an address"),
    ("leaks [mark|since]", "List live objects by call site; set a mark; list those since it"),
    ("validate", "Check every cache and the buddy lists"),
    ("usercopy ADDR LEN", "Check bytes against their object's usercopy window"),
    ("fail N|PERCENT%|off [NAME] [seed=N]", "Make the Nth allocation fail, or a share of them"),
    ("group [NAME [LIMIT]|none]", "List groups; select one, making it or setting its limit; select none"),
    ("stress SECONDS [seed=N]", "Allocate and free on all cores and in the timer interrupt"),
    ("selftest [PATTERN]", "Run the self-tests whose names contain PATTERN"),
    ("source", "Run the initrd as a script"),
    ("replay [csv]", "Replay the initrd as a Linux trace, on every allocator"),
    ("bench [PATTERN]", "Run the benchmark's workloads whose names contain PATTERN"),
    ("crash panic|fault|overflow", "End the kernel, to see its report"),
    ("help [COMMAND]", "List the commands, or show one's form"),
    ("poweroff", "Switch the machine off"),
];

/// The entry of [`HELP`] for a command.
pub fn help(name: &str) -> Result<&'static (&'static str, &'static str), ParseError<'_>> {
    HELP.iter().find(|(form, _)| form.split(' ').next() == Some(name)).ok_or(ParseError::UnknownCommand(name))
}

/// What is wrong with a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError<'a> {
    /// There is no such command.
    #[error("unknown command '{0}'; try help")]
    UnknownCommand(&'a str),
    /// The command takes no such word, or not twice. Its form comes second.
    #[error("unexpected word '{0}'; the form is: {1}")]
    Unexpected(&'a str, &'static str),
    /// The argument is missing. The command's form comes second.
    #[error("{0} is missing; the form is: {1}")]
    Missing(&'static str, &'static str),
    /// The word is no value for the argument.
    #[error("'{1}' is not a valid {0}")]
    Bad(&'static str, &'a str),
    /// `$` has no value yet.
    #[error("'{0}' has no value: nothing has been allocated yet")]
    NoAddress(&'a str),
}

/// A command, with the arguments that [`HELP`] gives it.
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
    Tune(&'a str, Tunables),
    Shrink(Option<&'a str>),
    Destroy(&'a str),
    Reap,
    Slabinfo,
    Buddyinfo,
    Meminfo,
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
    },
    Bench(&'a str),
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

/// The words of a command that have not been used yet.
struct Words<'a> {
    words: ArrayVec<&'a str, 16>,
    form: &'static str,
    dollar: Option<usize>,
}

type Parsed<'a, T> = Result<T, ParseError<'a>>;

impl<'a> Words<'a> {
    fn next(&mut self) -> Option<&'a str> {
        self.words.pop_at(0)
    }

    fn word(&mut self, what: &'static str) -> Parsed<'a, &'a str> {
        self.next().ok_or(ParseError::Missing(what, self.form))
    }

    fn value<T>(&mut self, what: &'static str, read: impl FnOnce(&str) -> Option<T>) -> Parsed<'a, T> {
        let word = self.word(what)?;
        read(word).ok_or(ParseError::Bad(what, word))
    }

    fn number(&mut self, what: &'static str) -> Parsed<'a, usize> {
        self.value(what, number)
    }

    fn optional_number(&mut self, what: &'static str) -> Parsed<'a, Option<usize>> {
        (!self.words.is_empty()).then(|| self.number(what)).transpose()
    }

    fn choice<T: Copy>(&mut self, what: &'static str, choices: &[(&str, T)]) -> Parsed<'a, T> {
        self.value(what, |word| choices.iter().find(|choice| choice.0 == word).map(|choice| choice.1))
    }

    fn address(&mut self) -> Parsed<'a, usize> {
        let word = self.word("ADDR")?;
        let address = match word.strip_prefix('$') {
            None => number(word),
            Some(offset) => {
                let base = self.dollar.ok_or(ParseError::NoAddress(word))?;
                match offset.split_at_checked(1) {
                    Some(("+", offset)) => number(offset).and_then(|offset| base.checked_add(offset)),
                    Some(("-", offset)) => number(offset).and_then(|offset| base.checked_sub(offset)),
                    _ => offset.is_empty().then_some(base),
                }
            }
        };
        address.ok_or(ParseError::Bad("ADDR", word))
    }

    fn flag(&mut self, name: &str) -> bool {
        self.words.iter().position(|&word| word == name).map(|index| self.words.remove(index)).is_some()
    }

    /// The value of a `key=value` word.
    fn option<T>(&mut self, key: &'static str, read: impl FnOnce(&'a str) -> Option<T>) -> Parsed<'a, Option<T>> {
        let value = |word: &'a str| word.strip_prefix(key)?.strip_prefix('=');
        let word = self.words.iter().position(|word| value(word).is_some()).map(|index| self.words.remove(index));
        word.map(|word| value(word).and_then(read).ok_or(ParseError::Bad(key, word))).transpose()
    }

    fn cache_flags(&mut self) -> Parsed<'a, CacheFlags> {
        let named = [
            ("hwcache", CacheFlags::HWCACHE_ALIGN),
            ("reclaim", CacheFlags::RECLAIM_ACCOUNT),
            ("dma", CacheFlags::DMA),
            ("account", CacheFlags::ACCOUNT),
            ("nomerge", CacheFlags::NO_MERGE),
        ];
        let debug = self.option("debug", |letters| letters.chars().map(check).collect())?.unwrap_or_default();
        Ok(named.into_iter().filter(|(name, _)| self.flag(name)).map(|(_, flag)| flag).chain([debug]).collect())
    }

    fn alloc_flags(&mut self) -> AllocFlags {
        let contexts =
            [("atomic", AllocFlags::ATOMIC), ("nowait", AllocFlags::NOWAIT), ("memalloc", AllocFlags::MEMALLOC)];
        let context =
            contexts.into_iter().find(|(name, _)| self.flag(name)).map_or(AllocFlags::KERNEL, |(_, flags)| flags);
        let named = [
            ("zero", AllocFlags::ZERO),
            ("dma", AllocFlags::DMA),
            ("thisnode", AllocFlags::THISNODE),
            ("account", AllocFlags::ACCOUNT),
        ];
        named.into_iter().filter(|(name, _)| self.flag(name)).map(|(_, flag)| flag).chain([context]).collect()
    }

    fn order(&mut self) -> Parsed<'a, Order> {
        Ok(match self.option("every", |word| NonZeroUsize::new(number(word)?))? {
            Some(step) => Order::Every(step),
            None if !self.flag("newest") && self.flag("oldest") => Order::Every(NonZeroUsize::MIN),
            None => Order::Newest,
        })
    }

    fn command(&mut self, name: &'a str) -> Parsed<'a, Command<'a>> {
        Ok(match name {
            "create" => Command::Create {
                name: self.word("NAME")?,
                size: self.number("SIZE")?,
                align: self.option("align", number)?.unwrap_or(0),
                flags: self.cache_flags()?,
                ctor: self.flag("ctor"),
                useroffset: self.option("useroffset", number)?.unwrap_or(0),
                usersize: self.option("usersize", number)?.unwrap_or(0),
            },
            "alloc" => Command::Alloc {
                name: self.word("NAME")?,
                count: self.number("COUNT")?,
                flags: self.alloc_flags(),
                node: self.option("node", number)?,
            },
            "free" => Command::Free {
                name: self.word("NAME")?,
                count: self.value("COUNT", |word| if word == "all" { Some(None) } else { number(word).map(Some) })?,
                order: self.order()?,
            },
            "kmalloc" => Command::Kmalloc {
                size: self.number("SIZE")?,
                align: self.option("align", |word| number(word).filter(|align| align.is_power_of_two()))?.unwrap_or(1),
                flags: self.alloc_flags(),
                node: self.option("node", number)?,
            },
            "krealloc" => Command::Krealloc { address: self.address()?, size: self.number("SIZE")? },
            "kfree" => Command::Kfree { address: self.address()?, cache: self.option("cache", Some)? },
            "peek" => Command::Peek { address: self.address()?, len: self.optional_number("LEN")?.unwrap_or(16) },
            "poke" => Command::Poke {
                address: self.address()?,
                byte: self.value("BYTE", |word| number(word)?.try_into().ok())?,
                len: self.optional_number("LEN")?.unwrap_or(1),
            },
            "show" => Command::Show(self.word("NAME")?),
            "map" => Command::Map(self.word("NAME")?),
            "tune" => Command::Tune(
                self.word("NAME")?,
                Tunables {
                    limit: self.number("LIMIT")?,
                    batchcount: self.number("BATCHCOUNT")?,
                    shared: self.number("SHARED")?,
                },
            ),
            "shrink" => Command::Shrink(Some(self.word("NAME")?).filter(|&name| name != "all")),
            "destroy" => Command::Destroy(self.word("NAME")?),
            "reap" => Command::Reap,
            "slabinfo" => Command::Slabinfo,
            "buddyinfo" => Command::Buddyinfo,
            "meminfo" => Command::Meminfo,
            "explain" => Command::Explain(self.choice("choice of on or off", &[("on", true), ("off", false)])?),
            "whatis" => Command::Whatis(self.address()?),
            "leaks" if self.flag("mark") => Command::Mark,
            "leaks" => Command::Leaks { since_mark: self.flag("since") },
            "validate" => Command::Validate,
            "usercopy" => Command::Usercopy { address: self.address()?, len: self.number("LEN")? },
            "fail" => {
                let seed = self.option("seed", number)?.unwrap_or(0) as u64;
                Command::Fail(self.value("number or percentage", |word| failures(word, seed))?, self.next())
            }
            "group" => match self.next() {
                None => Command::Groups,
                Some("none") => Command::Group { name: None, limit: None },
                name => Command::Group { name, limit: self.optional_number("LIMIT")? },
            },
            "stress" => Command::Stress {
                seconds: self
                    .value("number of SECONDS", |word| number(word).filter(|&seconds| seconds <= u32::MAX as usize))?,
                seed: self.option("seed", number)?.unwrap_or(1) as u64,
            },
            "selftest" => Command::Selftest(self.next().unwrap_or("")),
            "source" => Command::Source,
            "replay" => Command::Replay { csv: self.flag("csv") },
            "bench" => Command::Bench(self.next().unwrap_or("")),
            "crash" => {
                let kinds = [("panic", Crash::Panic), ("fault", Crash::Fault), ("overflow", Crash::Overflow)];
                Command::Crash(self.choice("kind of crash", &kinds)?)
            }
            "help" => Command::Help(self.next()),
            "poweroff" => Command::Poweroff,
            _ => return Err(ParseError::UnknownCommand(name)),
        })
    }
}

/// Reads a command, and the core that `cpu=K` names for it. `dollar` is the value of `$`.
pub fn parse(line: &str, dollar: Option<usize>) -> Parsed<'_, (Command<'_>, Option<usize>)> {
    let mut all = line.split_whitespace();
    let name = all.next().unwrap_or("");
    let mut words = Words { form: help(name)?.0, words: all.by_ref().take(16).collect(), dollar };
    let cpu = words.option("cpu", number)?;
    let command = words.command(name)?;
    words.next().or(all.next()).map_or(Ok((command, cpu)), |word| Err(ParseError::Unexpected(word, words.form)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_come_in_any_order() {
        let flags = AllocFlags::ATOMIC | AllocFlags::THISNODE;
        let expected = (Command::Alloc { name: "zero", count: 1024, flags, node: Some(1) }, Some(2));
        assert_eq!(parse("alloc zero 1k thisnode cpu=2 node=0x1 atomic", None), Ok(expected));
        assert_eq!(parse("alloc  cpu=2 zero 1024 atomic node=1\tthisnode", None), Ok(expected));
        assert_eq!(
            parse("free a all oldest", None),
            Ok((Command::Free { name: "a", count: None, order: Order::Every(NonZeroUsize::MIN) }, None))
        );
    }

    #[test]
    fn the_dollar_is_the_last_address() {
        let address = |word| parse(word, Some(0x1000)).map(|(command, _)| command);
        assert_eq!(
            ["whatis $", "whatis $+8", "whatis $-0x1"].map(address),
            [0x1000, 0x1008, 0xfff].map(|n| Ok(Command::Whatis(n)))
        );
        assert_eq!(parse("peek $", None), Err(ParseError::NoAddress("$")));
    }

    #[test]
    fn a_typo_is_named() {
        let typos = [
            ("alocc a 1", "'alocc'"),
            ("alloc a ten", "'ten'"),
            ("alloc a 1 atomik", "'atomik'"),
            ("alloc a 1 atomic nowait", "'nowait'"),
            ("alloc a 1 cpu=x", "'cpu=x'"),
            ("alloc a 1 cpu=1 cpu=2", "'cpu=2'"),
            ("create a", "SIZE is missing"),
            ("create a 8 debug=FQ", "'debug=FQ'"),
            ("kmalloc 8 align=3", "'align=3'"),
            ("free a 1 oldest newest", "'oldest'"),
            ("free a 1 every=0", "'every=0'"),
            ("free a 1 every=2 newest", "'newest'"),
            ("poke 0 256", "'256'"),
            ("peek $8", "'$8'"),
            ("peek $é", "'$é'"),
            ("peek $-0x2000", "'$-0x2000'"),
            ("explain maybe", "'maybe'"),
            ("fail 101%", "'101%'"),
            ("slabinfo now", "'now'"),
        ];
        for (line, word) in typos {
            let message = parse(line, Some(0x1000)).unwrap_err().to_string();
            assert!(message.contains(word), "{line}: {message}");
        }
    }

    #[test]
    fn every_command_in_the_help_exists() {
        for (form, _) in HELP {
            let name = form.split(' ').next().unwrap();
            assert!(matches!(parse(name, None), Ok(_) | Err(ParseError::Missing(..))), "{name}");
        }
    }
}

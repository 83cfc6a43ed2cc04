//! The monitor's commands.

use core::num::NonZeroUsize;

use arrayvec::ArrayVec;
use flagstone_buddy::{MAX_ORDER, MigrateType};
use flagstone_slab::{AllocFlags, CacheFlags, Failures, Policy};

use super::addresses::{self, Addresses, Label, NoAddress};
use super::help::{self, Help};
use super::{check, failures, flags, linux_names, number, numbers};

/// The description of a command.
pub fn help(name: &str) -> Result<&'static Help, ParseError<'_>> {
    help::find(name).ok_or_else(|| unknown(name, name))
}

/// The most helpful error for a line whose command has a name that we do not know.
fn unknown<'a>(name: &'a str, line: &str) -> ParseError<'a> {
    match (linux_names::counterpart(line), help::nearest(name)) {
        (Some(ours), _) => ParseError::Linuxs(name, ours.form),
        (None, Some(nearest)) => ParseError::Mistyped(name, nearest),
        (None, None) => ParseError::UnknownCommand(name),
    }
}

/// How many words of a command are read. No command has a use for more.
const MOST_WORDS: usize = 32;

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

/// A command, with the arguments that [`HELP`](help::HELP) gives it.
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

/// The words of a command that have not been used yet.
struct Words<'a, 'b> {
    words: ArrayVec<&'a str, MOST_WORDS>,
    form: &'static str,
    addresses: &'b Addresses,
}

type Parsed<'a, T> = Result<T, ParseError<'a>>;

impl<'a> Words<'a, '_> {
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

    /// A number, whose unit may be the next word, as in `4 KiB`.
    fn number(&mut self, what: &'static str) -> Parsed<'a, usize> {
        let unit = self.words.get(1).and_then(|word| numbers::unit(word));
        let value = self.value(what, |word| number(word)?.checked_mul(unit.unwrap_or(1)))?;
        if unit.is_some() {
            self.next();
        }
        Ok(value)
    }

    fn optional_number(&mut self, what: &'static str) -> Parsed<'a, Option<usize>> {
        (!self.words.is_empty()).then(|| self.number(what)).transpose()
    }

    fn choice<T: Copy>(&mut self, what: &'static str, choices: &[(&str, T)]) -> Parsed<'a, T> {
        self.value(what, |word| choices.iter().find(|choice| choice.0 == word).map(|choice| choice.1))
    }

    fn address(&mut self) -> Parsed<'a, usize> {
        let word = self.word("ADDR")?;
        self.read_address(word)
    }

    fn read_address(&self, word: &'a str) -> Parsed<'a, usize> {
        self.addresses.read(word).map_err(|error| match error {
            NoAddress::Malformed => ParseError::Bad("ADDR", word),
            NoAddress::NothingAllocated => ParseError::NoAddress(word),
            NoAddress::BareName(name) => ParseError::BareName(name),
            NoAddress::Unnamed(name) => ParseError::Unnamed(name),
        })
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

    /// Makes a word of each flag that `|` joins to another. It waits until the names have been
    /// read, since a name may have that character.
    fn split_flags(&mut self) -> Parsed<'a, ()> {
        for word in self.words.take().into_iter().flat_map(|word| word.split('|')).filter(|word| !word.is_empty()) {
            self.words.try_push(word).map_err(|_| ParseError::Unexpected(word, self.form))?;
        }
        Ok(())
    }

    /// Each flag of a table that is among the words.
    fn flags<T: Copy>(&mut self, table: &'static flags::Table<T>) -> impl Iterator<Item = T> {
        table.iter().filter_map(|&(flag, spellings)| {
            let spells_it = |word: &&str| spellings.iter().any(|spelling| spelling.eq_ignore_ascii_case(word));
            self.words.remove(self.words.iter().position(spells_it)?);
            Some(flag)
        })
    }

    fn cache_flags(&mut self) -> Parsed<'a, CacheFlags> {
        self.split_flags()?;
        let debug = self.option("debug", |letters| letters.chars().map(check).collect())?;
        Ok(self.flags(flags::FOR_CACHES).chain(debug).collect())
    }

    fn page_flags(&mut self) -> Parsed<'a, AllocFlags> {
        self.split_flags()?;
        let context = self.flags(flags::CONTEXTS).next().unwrap_or(AllocFlags::KERNEL);
        let added: AllocFlags = self.flags(flags::FOR_PAGES).collect();
        // Linux adds __GFP_MEMALLOC to a context. For the heap it is one of its own.
        Ok(if added.contains(AllocFlags::MEMALLOC) { added } else { added | context })
    }

    fn alloc_flags(&mut self) -> Parsed<'a, AllocFlags> {
        Ok(self.page_flags()? | self.flags(flags::FOR_OBJECTS).collect())
    }

    fn migrate_type(&mut self) -> MigrateType {
        self.flags(flags::MIGRATE_TYPES).next().unwrap_or_default()
    }

    fn order(&mut self) -> Parsed<'a, Order> {
        Ok(match self.option("every", |word| NonZeroUsize::new(number(word)?))? {
            Some(step) => Order::Every(step),
            None if self.flag("random") => Order::Random(self.option("seed", number)?.unwrap_or(1) as u64),
            None if !self.flag("newest") && self.flag("oldest") => Order::Every(NonZeroUsize::MIN),
            None => Order::Newest,
        })
    }

    fn policy(&mut self) -> Parsed<'a, Policy> {
        let mut policy = Policy::default();
        policy.limit = self.option("limit", number)?;
        policy.batchcount = self.option("batchcount", number)?;
        policy.shared = self.option("shared", number)?;
        policy.cpu_partial = self.option("cpu_partial", number)?;
        policy.min_partial = self.option("min_partial", number)?;
        policy.sheaf_capacity = self.option("sheaf_capacity", number)?;
        policy.remote_node_defrag_ratio = self.option("remote_node_defrag_ratio", number)?;
        Ok(policy)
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
                flags: self.alloc_flags()?,
                node: self.option("node", number)?,
            },
            "free" => Command::Free {
                name: self.word("NAME")?,
                count: self.value("COUNT", |word| if word == "all" { Some(None) } else { number(word).map(Some) })?,
                order: self.order()?,
            },
            "kmalloc" => {
                let size = self.number("SIZE")?;
                // kmalloc aligns a power of two to its size, though to no more than the largest block of pages.
                let natural = if size.is_power_of_two() { size.min(4 << 20) } else { 1 };
                let align = self.option("align", |word| number(word).filter(|align| align.is_power_of_two()))?;
                Command::Kmalloc {
                    size,
                    align: align.unwrap_or(natural),
                    flags: self.alloc_flags()?,
                    node: self.option("node", number)?,
                }
            }
            "krealloc" => Command::Krealloc { address: self.address()?, size: self.number("SIZE")? },
            "kfree" => Command::Kfree { address: self.address()?, cache: self.option("cache", Some)? },
            "alloc_pages" => Command::AllocPages(PagesWanted {
                order: self.value("ORDER from 0 to 10", |word| {
                    number(word)?.try_into().ok().filter(|&order| order <= MAX_ORDER)
                })?,
                node: self.option("node", number)?,
                flags: self.page_flags()?,
                migrate_type: self.migrate_type(),
                percpu: self.flag("percpu"),
            }),
            "free_pages" => Command::FreePages(self.address()?),
            "let" => {
                let label = self.value("NAME", |word| addresses::label(word.strip_prefix('$').unwrap_or(word)))?;
                let word = self.next().unwrap_or("$");
                Command::Let(label, self.read_address(word)?)
            }
            "peek" => Command::Peek { address: self.address()?, len: self.optional_number("LEN")?.unwrap_or(16) },
            "poke" => Command::Poke {
                address: self.address()?,
                byte: self.value("BYTE", |word| number(word)?.try_into().ok())?,
                len: self.optional_number("LEN")?.unwrap_or(1),
            },
            "show" => Command::Show(self.word("NAME")?),
            "map" => Command::Map(self.word("NAME")?),
            "tune" if self.words.get(1).is_some_and(|word| word.contains('=')) => {
                Command::Tune(self.word("NAME")?, self.policy()?)
            }
            "tune" => Command::Tune(
                self.word("NAME")?,
                Policy::arrays(self.number("LIMIT")?, self.number("BATCHCOUNT")?, self.number("SHARED")?),
            ),
            "shrink" => Command::Shrink(Some(self.word("NAME")?).filter(|&name| name != "all")),
            "destroy" => Command::Destroy(self.word("NAME")?),
            "reap" => Command::Reap,
            "slabinfo" => Command::Slabinfo(self.next().unwrap_or("")),
            "slabtop" => Command::Slabtop(self.next().unwrap_or("")),
            "buddyinfo" => Command::Buddyinfo,
            "pagetypeinfo" => Command::Pagetypeinfo,
            "zoneinfo" => Command::Zoneinfo,
            "buddymap" => Command::Buddymap(self.next().map(|word| self.read_address(word)).transpose()?),
            "snapshot" => Command::Snapshot,
            "meminfo" => Command::Meminfo,
            "dmesg" => Command::Dmesg,
            "lockstat" => Command::Lockstat { reset: self.flag("reset") },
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
            "replay" => Command::Replay { csv: self.flag("csv"), snapshots: self.flag("snapshots") },
            "bench" => Command::Bench(self.next().unwrap_or("")),
            "lab" => Command::Lab,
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

/// Reads a command, and the core that `cpu=K` names for it.
pub fn parse<'a>(line: &'a str, addresses: &Addresses) -> Parsed<'a, (Command<'a>, Option<usize>)> {
    let mut all = line.split_whitespace().peekable();
    // The core may come first, as a variable does in a shell.
    let core = all.next_if(|word| word.starts_with("cpu="));
    let name = all.next().ok_or(ParseError::Missing("COMMAND", "[cpu=K] COMMAND"))?;
    let help = help::find(name).ok_or_else(|| unknown(name, line))?;
    let words = core.into_iter().chain(&mut all).take(MOST_WORDS).collect();
    let mut words = Words { form: help.form, words, addresses };
    let cpu = words.option("cpu", number)?;
    let command = words.command(help.name())?;
    words.next().or(all.next()).map_or(Ok((command, cpu)), |word| Err(ParseError::Unexpected(word, words.form)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_come_in_any_order() {
        let flags = AllocFlags::ATOMIC | AllocFlags::THISNODE;
        let expected = (Command::Alloc { name: "zero", count: 1024, flags, node: Some(1) }, Some(2));
        assert_eq!(parse("alloc zero 1k thisnode cpu=2 node=0x1 atomic", &Addresses::default()), Ok(expected));
        assert_eq!(parse("alloc  cpu=2 zero 1024 atomic node=1\tthisnode", &Addresses::default()), Ok(expected));
        assert_eq!(
            parse("free a all oldest", &Addresses::default()),
            Ok((Command::Free { name: "a", count: None, order: Order::Every(NonZeroUsize::MIN) }, None))
        );
    }

    #[test]
    fn aliases_and_defaults_mean_what_they_stand_for() {
        let command = |line| parse(line, &Addresses::with_last(0x1000)).unwrap().0;
        assert_eq!(["exit", "quit", "? a"].map(command), ["poweroff", "poweroff", "help a"].map(command));
        assert_eq!(["let a", "free a 1 random"].map(command), ["let $a 0x1000", "free a 1 seed=1 random"].map(command));
        assert_eq!(parse("let a", &Addresses::default()), Err(ParseError::NoAddress("$")));
    }

    #[test]
    fn a_typo_is_named() {
        let typos = [
            ("alocc a 1", "'alocc'; did you mean alloc?"),
            ("nonsense", "'nonsense'; try help"),
            ("alloc_pages 11", "'11'"),
            ("alloc_pages 0 movable reclaimable", "'reclaimable'"),
            ("tune a limt=4", "'limt=4'"),
            ("tune a limit=4 limit=5", "'limit=5'"),
            ("tune a limit=4 2 0", "'2'"),
            ("let 1st", "'1st'"),
            ("peek $b+1", "'$b' has no value"),
            ("free a 1 seed=2", "'seed=2'"),
            ("free a 1 random oldest", "'oldest'"),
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
            ("slabinfo a now", "'now'"),
        ];
        for (line, word) in typos {
            let message = parse(line, &Addresses::with_last(0x1000)).unwrap_err().to_string();
            assert!(message.contains(word), "{line}: {message}");
        }
    }

    #[test]
    fn each_example_in_the_help_is_a_use_of_its_command() {
        for help in help::HELP {
            assert!(parse(help.example, &Addresses::with_last(0x1000)).is_ok(), "{}", help.example);
            assert_eq!(help.example.split(' ').next(), Some(help.name()));
        }
    }

    #[track_caller]
    fn mean_the_same(pairs: &[(&str, &str)]) {
        let addresses = Addresses::with_last(0x1000);
        for (pasted, plain) in pairs {
            assert_eq!(parse(pasted, &addresses), Ok(parse(plain, &addresses).unwrap()), "{pasted}");
        }
    }

    #[test]
    fn the_core_may_come_before_the_command() {
        mean_the_same(&[("cpu=1 alloc a 1", "alloc a 1 cpu=1"), ("cpu=2 reap", "reap cpu=2")]);
        assert!(parse("cpu=1", &Addresses::default()).unwrap_err().to_string().contains("COMMAND is missing"));
    }

    #[test]
    fn numbers_and_addresses_are_read_as_books_and_logs_print_them() {
        mean_the_same(&[
            ("kmalloc 1KiB", "kmalloc 1024"),
            ("kmalloc 4 kB zero", "kmalloc 4096 zero"),
            ("create a 64 bytes", "create a 64"),
            ("alloc a 10,000", "alloc a 10000"),
            ("alloc a 10_000", "alloc a 10000"),
            ("whatis ffff000040478000", "whatis 0xffff000040478000"),
            ("whatis 0000000040478000", "whatis 0x40478000"),
            ("whatis 0xffff_0070_0000_0000", "whatis 0xffff007000000000"),
            ("whatis [<FFFF800000000100>]", "whatis 0xffff800000000100"),
            ("peek 0xffff000040478000: 16", "peek 0xffff000040478000"),
            ("kfree addr=0xffff000040478000", "kfree 0xffff000040478000"),
            ("whatis ffff000040478000+16", "whatis 0xffff000040478010"),
        ]);
    }

    #[test]
    fn linuxs_flags_work_wherever_ours_do() {
        mean_the_same(&[
            ("kmalloc 8 GFP_ATOMIC", "kmalloc 8 atomic"),
            ("kmalloc 8 GFP_KERNEL", "kmalloc 8"),
            ("kmalloc 8 GFP_KERNEL|__GFP_ZERO|GFP_DMA", "kmalloc 8 zero dma"),
            ("kmalloc 8 GFP_ATOMIC | __GFP_MEMALLOC", "kmalloc 8 memalloc"),
            ("alloc a 1 GFP_NOWAIT |__GFP_THISNODE node=1", "alloc a 1 nowait thisnode node=1"),
            ("alloc a 1 GFP_KERNEL_ACCOUNT", "alloc a 1 account"),
            ("alloc a 1 ATOMIC|ZERO", "alloc a 1 atomic zero"),
            ("alloc_pages 0 GFP_KERNEL", "alloc_pages 0 unmovable"),
            ("alloc_pages 0 percpu GFP_KERNEL|__GFP_MOVABLE", "alloc_pages 0 movable percpu"),
            ("alloc_pages 0 GFP_ATOMIC|__GFP_DMA", "alloc_pages 0 atomic dma"),
            ("create a 64 SLAB_HWCACHE_ALIGN", "create a 64 hwcache"),
            ("create a 64 SLAB_RECLAIM_ACCOUNT|SLAB_ACCOUNT | SLAB_CACHE_DMA", "create a 64 reclaim account dma"),
            ("create a 64 SLAB_RED_ZONE|SLAB_POISON|SLAB_NO_MERGE debug=U", "create a 64 debug=ZPU nomerge"),
        ]);
        let refused = [
            ("kmalloc 8 GFP_KERNEL|GFP_ATOMIC", "'GFP_KERNEL'"),
            ("kmalloc 8 GFP_ATOMIC|__GFP_NOFAIL", "'__GFP_NOFAIL'"),
            ("alloc_pages 0 __GFP_ZERO", "'__GFP_ZERO'"),
            ("create a 64 GFP_DMA", "'GFP_DMA'"),
        ];
        for (line, word) in refused {
            assert!(parse(line, &Addresses::default()).unwrap_err().to_string().contains(word), "{line}");
        }
    }

    #[test]
    fn what_one_would_say_to_linux_gets_the_name_of_our_command() {
        let lines = [
            ("kmem_cache_create b 64", "create NAME SIZE"),
            ("kmem_cache_alloc_node(b, GFP_KERNEL, 1)", "alloc NAME COUNT"),
            ("kmem_cache_free b $", "kfree ADDR"),
            ("p = kzalloc(64, GFP_KERNEL)", "kmalloc SIZE"),
            ("kmalloc(64, GFP_KERNEL)", "kmalloc SIZE"),
            ("cat /proc/slabinfo", "slabinfo [PATTERN]"),
            ("less /proc/meminfo", "meminfo"),
            ("sudo slabtop -o", "slabtop [PATTERN]"),
            ("echo 'a 8 4 0' > /proc/slabinfo", "tune NAME"),
            ("echo 1 > /sys/kernel/slab/a/shrink", "shrink NAME"),
            ("cat /sys/kernel/slab/a/order", "show NAME"),
        ];
        for (line, form) in lines {
            let message = parse(line, &Addresses::default()).unwrap_err().to_string();
            assert!(message.contains(&format!("; here that is: {form}")), "{line}: {message}");
        }
    }
}

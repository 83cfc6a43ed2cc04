//! Which arguments each command has.

use flagstone_buddy::MAX_ORDER;
use flagstone_slab::Policy;

use crate::input::addresses::{self, Addresses};
use crate::input::help::{self, Help};
use crate::input::{failures, linux_names, number};

use super::words::{MOST_WORDS, Parsed, Words};
use super::{Command, Crash, PagesWanted, ParseError};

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

impl<'a> Words<'a, '_> {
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

#[cfg(test)]
mod tests {
    use core::num::NonZeroUsize;

    use flagstone_slab::AllocFlags;

    use super::super::Order;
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

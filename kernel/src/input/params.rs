//! The kernel's command line.

use alloc::vec::Vec;

use flagstone_boot::command_line::{UartName, words};
use flagstone_slab::{Config, Failures, MAX_ORDER};
use log::LevelFilter;

use super::slab_debug::SlabDebug;
use super::{failures, number};
use crate::allocator::{Allocator, Features};

/// What the command line asks for.
#[derive(Clone)]
pub struct Params {
    /// The allocator of the kernel's heap, if not the image's own.
    pub allocator: Option<Allocator>,
    /// Monitor commands to run before powering off.
    pub run: Option<&'static str>,
    /// Whether a person is at the prompt, whose mistakes leave the exit status alone.
    pub interactive: bool,
    /// Whether the self-tests run.
    pub selftest: bool,
    /// How much is logged.
    pub loglevel: LevelFilter,
    /// Whether the timer drives SLAB's reaper.
    pub reap: bool,
    /// Which allocations fail, once the self-tests are over.
    pub failures: Failures,
    /// The heap's settings, but for `guard` and `debug`.
    pub heap: Config,
    /// Its guard pages.
    pub guard: Guard,
    /// Whether free pages are poisoned.
    pub page_poison: bool,
    /// The heap's checks.
    pub debug: SlabDebug,
    /// `slub_max_order`, which wins over its twin wherever that comes.
    slub_max_order: Option<u8>,
    /// Whether everything is logged, whatever the other words say.
    ignore_loglevel: bool,
    particular: Vec<Particular>,
}

/// What `slab_guard` and `slab_guard_objects` ask for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Guard {
    /// One allocation in so many is guarded, or none if it is 0.
    pub one_in: usize,
    /// Which caches, if not all.
    pub caches: Option<&'static str>,
    /// The pool's size, if not the usual.
    pub objects: Option<usize>,
}

/// A parameter that was given, and that only some allocators heed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Particular {
    /// Its name, as it was spelled.
    pub name: &'static str,
    /// Whether it turns the feature off, which is how an allocator without the feature is anyway.
    pub turns_off: bool,
    needs: Features,
}

/// A part of the command line that was ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Warning {
    /// There is no such parameter.
    #[error("unknown kernel parameter '{0}'")]
    Unknown(&'static str),
    /// The parameter, its value, and what that should have been.
    #[error("bad value '{1}' for kernel parameter {0}: expected {2}")]
    BadValue(&'static str, &'static str, &'static str),
    /// The parameter, its value, and a letter of that which means nothing.
    #[error("unknown letter '{2}' in the value '{1}' of kernel parameter {0} is skipped: expected FZPUTAO or -")]
    UnknownLetter(&'static str, &'static str, char),
}

/// `name` or `name=value`.
#[derive(Clone, Copy)]
struct Word {
    name: &'static str,
    value: Option<&'static str>,
}

/// Linux's defaults, by which caches merge.
fn heap_defaults() -> Config {
    let mut config = Config::new();
    config.merge = true;
    config
}

impl Word {
    fn bad(self, expected: &'static str) -> Warning {
        Warning::BadValue(self.name, self.value.unwrap_or(""), expected)
    }

    fn read<T>(self, expected: &'static str, read: impl FnOnce(&'static str) -> Option<T>) -> Result<T, Warning> {
        self.value.and_then(read).ok_or(self.bad(expected))
    }

    fn switch(self) -> Result<bool, Warning> {
        let is_one_of =
            |words: [&str; 6]| words.iter().any(|word| word.eq_ignore_ascii_case(self.value.unwrap_or("1")));
        match (is_one_of(["1", "y", "yes", "on", "t", "true"]), is_one_of(["0", "n", "no", "off", "f", "false"])) {
            (false, false) => Err(self.bad("0 or 1")),
            (on, _) => Ok(on),
        }
    }

    /// As in Linux, an order that is too high stands for the highest.
    fn order(self) -> Result<u8, Warning> {
        self.read("0 to 10", number).map(|order| order.min(MAX_ORDER.into()) as u8)
    }
}

/// A level's name, or Linux's number. Linux prints what has a lower number: errors have 3,
/// warnings 4, information 6 and debugging 7.
fn loglevel(value: &str) -> Option<LevelFilter> {
    match number(value) {
        Some(0..=3) => Some(LevelFilter::Off),
        Some(4) => Some(LevelFilter::Error),
        Some(5 | 6) => Some(LevelFilter::Warn),
        Some(7) => Some(LevelFilter::Info),
        Some(8) => Some(LevelFilter::Debug),
        Some(9..) => Some(LevelFilter::Trace),
        None if value.strip_prefix('-').and_then(number).is_some() => Some(LevelFilter::Off),
        None => value.parse().ok(),
    }
}

/// How many allocations there are to one that is guarded, and the names after that.
fn guard(value: &'static str) -> Option<(usize, Option<&'static str>)> {
    let (one_in, names) = value.split_once(',').unwrap_or((value, ""));
    Some((number(one_in)?, Some(names).filter(|names| !names.is_empty())))
}

impl Params {
    /// Reads a command line, up to any `--`. A later word overrides an earlier one. `seed` is for
    /// hardening.
    pub fn parse(line: &'static str, seed: u64, mut warn: impl FnMut(Warning)) -> Self {
        let mut params = Self {
            allocator: None,
            run: None,
            interactive: false,
            selftest: true,
            loglevel: LevelFilter::Info,
            reap: true,
            failures: Failures::Off,
            heap: heap_defaults(),
            guard: Guard::default(),
            page_poison: false,
            debug: SlabDebug::default(),
            slub_max_order: None,
            ignore_loglevel: false,
            particular: Vec::new(),
        };
        for word in words(line).map(|(name, value)| Word { name, value }) {
            _ = params.set(word, seed, &mut warn).map_err(&mut warn);
        }
        if params.ignore_loglevel {
            params.loglevel = LevelFilter::Trace;
        }
        if let Some(order) = params.slub_max_order.or(params.heap.slab_max_order) {
            params.heap.slub_max_order = order;
        }
        params
    }

    /// The parameters that were given, and that have no effect on an allocator.
    pub fn without_effect_on(&self, allocator: Allocator) -> impl Iterator<Item = Particular> {
        self.particular.iter().copied().filter(move |parameter| !allocator.has(parameter.needs))
    }

    fn set(&mut self, word: Word, seed: u64, warn: &mut impl FnMut(Warning)) -> Result<(), Warning> {
        let heap = &mut self.heap;
        let mut needs = |needs, turns_off| self.particular.push(Particular { name: word.name, turns_off, needs });
        match &*word.name.replace('-', "_") {
            "run" => self.run = Some(word.read("monitor commands", Some)?),
            "allocator" => self.allocator = Some(word.read("an allocator's name, such as slub", Allocator::named)?),
            "interactive" => self.interactive = word.switch()?,
            "selftest" => self.selftest = word.switch()?,
            "loglevel" => self.loglevel = word.read("a number, error, warn, info, debug or trace", loglevel)?,
            "ignore_loglevel" => self.ignore_loglevel = word.switch()?,
            "quiet" => self.loglevel = LevelFilter::Error,
            "debug" => self.loglevel = LevelFilter::Debug,
            // `flagstone-boot` has acted on these two already.
            "console" => _ = word.read("ttyAMA0, ttyS0 or what earlycon takes", UartName::console)?,
            "earlycon" if word.value.is_none() => {}
            "earlycon" => _ = word.read("pl011,0xADDRESS or uart,mmio,0xADDRESS", UartName::earlycon)?,
            "init_on_alloc" => heap.init_on_alloc = word.switch()?,
            "init_on_free" => heap.init_on_free = word.switch()?,
            "slab_stats" => heap.statistics = word.switch()?,
            "slab_harden" => heap.harden = word.switch()?.then_some(seed),
            "slab_profile" => heap.profile = word.read("a number of bytes, such as 524288", number)?,
            "slab_guard" => {
                (self.guard.one_in, self.guard.caches) = word.read("a number, and perhaps names after commas", guard)?
            }
            "slab_guard_objects" | "kfence.num_objects" => {
                let in_range = |value| number(value).filter(|count| (1..=65535).contains(count));
                self.guard.objects = Some(word.read("1 to 65535", in_range)?);
            }
            "page_poison" => self.page_poison = word.switch()?,
            "slab_fail" => self.failures = word.read("a number, a percentage or off", |value| failures(value, 0))?,
            "slab_debug" | "slub_debug" => {
                let value = word.value.unwrap_or("");
                self.debug = SlabDebug::parse(value, |letter| warn(Warning::UnknownLetter(word.name, value, letter)));
            }
            "slab_reap" => {
                self.reap = word.switch()?;
                needs(Features::REAPER, !self.reap);
            }
            "noaliencache" => {
                heap.alien_arrays = !word.switch()?;
                needs(Features::ALIEN_ARRAYS, !heap.alien_arrays);
            }
            name @ ("slab_merge" | "slub_merge" | "slab_nomerge" | "slub_nomerge") => {
                heap.merge = word.switch()? != name.ends_with("nomerge");
                needs(Features::SLABS, !heap.merge);
            }
            "slab_max_order" => {
                heap.slab_max_order = Some(word.order()?);
                needs(Features::SLABS, false);
            }
            "slub_max_order" => {
                self.slub_max_order = Some(word.order()?);
                needs(Features::SLUB_ORDERS, false);
            }
            "slab_min_order" | "slub_min_order" => {
                heap.slub_min_order = word.order()?;
                needs(Features::SLUB_ORDERS, false);
            }
            "slab_min_objects" | "slub_min_objects" => {
                heap.slub_min_objects = word.read("a number", number)?;
                needs(Features::SLUB_ORDERS, false);
            }
            _ => return Err(Warning::Unknown(word.name)),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use flagstone_slab::CacheFlags;

    use super::*;

    fn parse(line: &'static str) -> (Params, Vec<String>) {
        let mut warnings = Vec::new();
        (Params::parse(line, 7, |warning| warnings.push(warning.to_string())), warnings)
    }

    #[track_caller]
    fn accepted(line: &'static str) -> Params {
        Params::parse(line, 7, |warning| panic!("{line}: {warning}"))
    }

    #[test]
    fn quotes_keep_commands_together() {
        for line in ["run=\"a 1; b=2\" selftest=0", " selftest=0\t\"run=a 1; b=2\"", "selftest=0 run=x run=\"a 1; b=2"]
        {
            let params = accepted(line);
            assert_eq!((params.run, params.selftest), (Some("a 1; b=2"), false), "{line}");
        }
    }

    #[test]
    fn every_parameter_reaches_its_setting() {
        let params = accepted(
            "loglevel=debug slab_reap=0 slab_fail=5% slab_nomerge noaliencache slab_max_order=2 slub_min_order=1 \
             slub_max_order=4 slub_min_objects=9 init_on_alloc=1 init_on_free=1 slab_stats=1 slab_harden=1 \
             slab_profile=4096",
        );
        let heap = params.heap;
        assert_eq!((params.loglevel, params.reap), (LevelFilter::Debug, false));
        assert_eq!((params.failures, heap.harden), (Failures::Share { percent: 5, seed: 0 }, Some(7)));
        assert_eq!(
            (heap.slab_max_order, heap.slub_min_order, heap.slub_max_order, heap.slub_min_objects),
            (Some(2), 1, 4, 9)
        );
        assert_eq!(heap.profile, 4096);
        assert!(!heap.merge && !heap.alien_arrays && heap.init_on_alloc && heap.init_on_free && heap.statistics);
    }

    #[test]
    fn guard_pages_take_a_rate_names_and_a_size() {
        let params = accepted("kfence.num_objects=9 slab_guard=100,dentry,kmalloc-* page_poison=on");
        assert_eq!(params.guard, Guard { one_in: 100, caches: Some("dentry,kmalloc-*"), objects: Some(9) });
        assert!(params.page_poison);
        let later = accepted("slab_guard=5,a slab_guard_objects=3 slab_guard=1").guard;
        assert_eq!(later, Guard { one_in: 1, caches: None, objects: Some(3) });
        let (params, warnings) = parse("slab_guard slab_guard=a,1 slab_guard_objects=0 slab_guard_objects=65536");
        assert_eq!((params.guard, warnings.len()), (Guard::default(), 4));
    }

    #[test]
    fn linuxs_spellings_are_understood() {
        let heap = accepted("slab_min_order=2 slab-min_objects=5 init_on_alloc=ON init-on-free=Yes slab_stats=nO").heap;
        assert_eq!((heap.slub_min_order, heap.slub_min_objects), (2, 5));
        assert!(heap.init_on_alloc && heap.init_on_free && !heap.statistics);
        assert!(accepted("init_on_alloc=true").heap.init_on_alloc && !accepted("selftest=False").selftest);
        let merges = ["slab_nomerge slab_merge", "slub_nomerge slub_merge", "slub_nomerge", "slab_merge=0"];
        assert_eq!(merges.map(|line| accepted(line).heap.merge), [true, true, false, false]);
        assert!(accepted("earlycon earlycon=pl011,mmio32,0xfe201000 console=ttyAMA1 console=ttyAMA0,115200n8 run=\"a -- b\" -- selftest=0 single").selftest);
    }

    #[test]
    fn slab_max_order_is_for_both_allocators_unless_its_twin_is_given() {
        let orders = |line| (accepted(line).heap.slab_max_order, accepted(line).heap.slub_max_order);
        assert_eq!(orders("slab_max_order=1"), (Some(1), 1));
        assert_eq!(orders("slub-max-order=0"), (None, 0));
        assert_eq!(orders("slub_max_order=2 slab_max_order=1"), (Some(1), 2));
    }

    #[test]
    fn a_numbered_loglevel_lets_through_what_linuxs_does() {
        use LevelFilter::*;
        let lines = ["loglevel=0", "loglevel=4", "loglevel=5", "loglevel=7", "loglevel=8", "quiet", "quiet debug"];
        assert_eq!(lines.map(|line| accepted(line).loglevel), [Off, Error, Warn, Info, Debug, Error, Debug]);
        let lines = ["loglevel=9", "loglevel=15", "loglevel=-1", "ignore_loglevel quiet", "ignore_loglevel=0"];
        assert_eq!(lines.map(|line| accepted(line).loglevel), [Trace, Trace, Off, Trace, Info]);
    }

    #[test]
    fn a_later_slab_debug_replaces_an_earlier_one() {
        assert_eq!(accepted("slab_debug").debug.rules, [("*", CacheFlags::DEBUG)]);
        assert_eq!(accepted("slab_debug=O slub_debug=P,a").debug, accepted("slab_debug=P,a").debug);
    }

    #[test]
    fn each_allocator_names_the_parameters_that_it_does_not_heed() {
        let params = accepted("slab_reap=0 slab_max_order=1 slub-max-order=1 slab_min_objects=4 slab_merge slab_stats");
        let unheeded = |allocator| params.without_effect_on(allocator).map(|given| given.name).collect::<Vec<_>>();
        assert_eq!(unheeded(Allocator::Slab), ["slub-max-order", "slab_min_objects"]);
        assert_eq!(unheeded(Allocator::Slub), ["slab_reap"]);
        assert_eq!(unheeded(Allocator::Slob).len(), 5);
    }

    #[test]
    fn a_bad_word_is_named_and_changes_nothing() {
        let (params, warnings) =
            parse("slab_debgu=F slub_max_order=big slab_debug=X selftest=maybe loglevel=loud run console=tty0");
        let named = ["'slab_debgu'", "slub_max_order", "'X'", "'maybe'", "loglevel", "run", "'tty0'"];
        assert!(
            warnings.len() == 7 && warnings.iter().zip(named).all(|(warning, word)| warning.contains(word)),
            "{warnings:?}"
        );
        assert!(params.selftest && params.heap.slub_max_order == 3 && params.run.is_none());
        assert_eq!(params.debug.rules, [("*", CacheFlags::empty())]);
    }

    #[test]
    fn an_order_that_is_too_high_is_held_to_the_highest() {
        let heap = accepted("slab_max_order=11 slub_max_order=256 slab_min_order=99").heap;
        assert_eq!((heap.slab_max_order, heap.slub_max_order, heap.slub_min_order), (Some(10), 10, 10));
    }
}

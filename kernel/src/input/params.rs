//! The kernel's command line.

use flagstone_slab::{CacheFlags, Config, Failures, MAX_ORDER};
use log::LevelFilter;

use super::{checks, failures, number};

/// What the command line asks for.
#[derive(Clone, Copy)]
pub struct Params {
    /// Monitor commands to run before powering off.
    pub run: Option<&'static str>,
    /// Whether the self-tests run.
    pub selftest: bool,
    /// How much is logged.
    pub loglevel: LevelFilter,
    /// Whether the timer drives SLAB's reaper.
    pub reap: bool,
    /// Which allocations fail, once the self-tests are over.
    pub failures: Failures,
    /// The heap's settings.
    pub heap: Config,
}

/// A word of the command line that was ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Warning {
    /// There is no such parameter.
    #[error("unknown kernel parameter '{0}'")]
    Unknown(&'static str),
    /// The parameter, its value, and what that should have been.
    #[error("bad value '{1}' for kernel parameter {0}: expected {2}")]
    BadValue(&'static str, &'static str, &'static str),
}

/// Splits at white space, except between double quotes.
fn words(line: &str) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    let ends_word = move |c: char| {
        quoted ^= c == '"';
        c.is_whitespace() && !quoted
    };
    line.split(ends_word).filter(|word| !word.is_empty())
}

fn unquote(text: &str) -> &str {
    text.strip_prefix('"').map_or(text, |text| text.strip_suffix('"').unwrap_or(text))
}

impl Params {
    /// Reads a command line. A later word overrides an earlier one. `seed` is for hardening.
    pub fn parse(line: &'static str, seed: u64, mut warn: impl FnMut(Warning)) -> Self {
        let (loglevel, failures) = (LevelFilter::Info, Failures::Off);
        let mut params = Self { run: None, selftest: true, loglevel, reap: true, failures, heap: Config::new() };
        for word in words(line).map(unquote) {
            let (name, value) = word.split_once('=').map_or((word, None), |(name, value)| (name, Some(unquote(value))));
            _ = params.set(name, value, seed).map_err(&mut warn);
        }
        params
    }

    fn set(&mut self, name: &'static str, given: Option<&'static str>, seed: u64) -> Result<(), Warning> {
        let value = given.unwrap_or("");
        let bad = |expected| Warning::BadValue(name, value, expected);
        let switch = || match given {
            None | Some("1" | "y" | "Y" | "on") => Ok(true),
            Some("0" | "n" | "N" | "off") => Ok(false),
            _ => Err(bad("0 or 1")),
        };
        let order =
            || number(value).filter(|&order| order <= MAX_ORDER.into()).map(|order| order as u8).ok_or(bad("0 to 10"));
        let heap = &mut self.heap;
        match name {
            "run" => self.run = Some(given.ok_or(bad("monitor commands"))?),
            "selftest" => self.selftest = switch()?,
            "loglevel" => self.loglevel = value.parse().map_err(|_| bad("error, warn, info, debug or trace"))?,
            "slab_reap" => self.reap = switch()?,
            "slab_fail" => self.failures = failures(value, 0).ok_or(bad("a number, a percentage or off"))?,
            "slab_nomerge" | "slub_nomerge" => heap.merge = !switch()?,
            "noaliencache" => heap.alien_arrays = !switch()?,
            "slab_max_order" => heap.slab_max_order = Some(order()?),
            "slub_min_order" => heap.slub_min_order = order()?,
            "slub_max_order" => heap.slub_max_order = order()?,
            "slub_min_objects" => heap.slub_min_objects = number(value).ok_or(bad("a number"))?,
            "init_on_alloc" => heap.init_on_alloc = switch()?,
            "init_on_free" => heap.init_on_free = switch()?,
            "slab_stats" => heap.statistics = switch()?,
            "slab_harden" => heap.harden = switch()?.then_some(seed),
            "slab_debug" | "slub_debug" => {
                let (letters, caches) = value.split_once(',').unwrap_or((value, "*"));
                heap.debug = match letters {
                    "" => CacheFlags::DEBUG,
                    "-" => CacheFlags::empty(),
                    _ => checks(letters)
                        .ok_or(bad("letters out of FZPU, then a comma and cache names if not for all"))?,
                };
                heap.debug_caches = caches;
            }
            _ => return Err(Warning::Unknown(name)),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &'static str) -> (Params, Vec<String>) {
        let mut warnings = Vec::new();
        (Params::parse(line, 7, |warning| warnings.push(warning.to_string())), warnings)
    }

    #[test]
    fn quotes_keep_commands_together() {
        for line in ["run=\"a 1; b=2\" selftest=0", " selftest=0\t\"run=a 1; b=2\"", "selftest=0 run=x run=\"a 1; b=2"]
        {
            let (params, warnings) = parse(line);
            assert_eq!((params.run, params.selftest, warnings), (Some("a 1; b=2"), false, vec![]), "{line}");
        }
    }

    #[test]
    fn every_parameter_reaches_its_setting() {
        let (params, warnings) = parse(
            "loglevel=debug slab_reap=0 slab_fail=5% slab_nomerge noaliencache slab_max_order=2 slub_min_order=1 \
             slub_max_order=4 slub_min_objects=9 init_on_alloc=1 init_on_free=1 slab_stats=1 slab_harden=1",
        );
        let heap = params.heap;
        assert_eq!((params.loglevel, params.reap, warnings), (LevelFilter::Debug, false, vec![]));
        assert_eq!((params.failures, heap.harden), (Failures::Share { percent: 5, seed: 0 }, Some(7)));
        assert_eq!(
            (heap.slab_max_order, heap.slub_min_order, heap.slub_max_order, heap.slub_min_objects),
            (Some(2), 1, 4, 9)
        );
        assert!(!heap.merge && !heap.alien_arrays && heap.init_on_alloc && heap.init_on_free && heap.statistics);
    }

    #[test]
    fn slab_debug_chooses_checks_and_caches() {
        let debug = |line| (parse(line).0.heap.debug, parse(line).0.heap.debug_caches);
        assert_eq!(debug("slab_debug"), (CacheFlags::DEBUG, "*"));
        assert_eq!(
            debug("slub_debug=zP,kmalloc-*,dentry"),
            (CacheFlags::RED_ZONE | CacheFlags::POISON, "kmalloc-*,dentry")
        );
        assert_eq!(debug("slab_debug=,dentry"), (CacheFlags::DEBUG, "dentry"));
        assert_eq!(debug("slab_debug slab_debug=-").0, CacheFlags::empty());
    }

    #[test]
    fn a_bad_word_is_named_and_changes_nothing() {
        let (params, warnings) = parse("slab_debgu=F slub_max_order=11 slab_debug=FX selftest=maybe loglevel=7 run");
        let named = ["'slab_debgu'", "slub_max_order", "'FX'", "'maybe'", "loglevel", "run"];
        assert!(
            warnings.len() == 6 && warnings.iter().zip(named).all(|(warning, word)| warning.contains(word)),
            "{warnings:?}"
        );
        assert!(
            params.selftest && params.heap.slub_max_order == 3 && params.heap.debug.is_empty() && params.run.is_none()
        );
    }
}

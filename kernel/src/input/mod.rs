//! Everything that reads what a user wrote. No input makes any of it panic.

pub mod addresses;
pub mod command;
pub mod complete;
pub mod editor;
mod flags;
pub mod help;
mod linux_names;
pub mod name_pattern;
mod numbers;
pub mod params;
pub mod script;
pub mod slab_debug;
pub mod trace;
pub mod words;

use flagstone_slab::{CacheFlags, Failures};

pub use self::numbers::number;

/// What a letter of `slab_debug` turns on for a cache.
fn check(letter: char) -> Option<CacheFlags> {
    match letter.to_ascii_uppercase() {
        'F' => Some(CacheFlags::CONSISTENCY_CHECKS),
        'Z' => Some(CacheFlags::RED_ZONE),
        'P' => Some(CacheFlags::POISON),
        'U' => Some(CacheFlags::STORE_USER),
        'T' => Some(CacheFlags::TRACE),
        'A' => Some(CacheFlags::FAILSLAB),
        _ => None,
    }
}

/// `off`, the number of the allocation that is to fail, or a percentage of them.
fn failures(word: &str, seed: u64) -> Option<Failures> {
    match word.strip_suffix('%') {
        Some(share) => Some(Failures::Share { percent: number(share).filter(|&percent| percent <= 100)? as u8, seed }),
        None if word == "off" => Some(Failures::Off),
        None => number(word).filter(|&n| n > 0).map(Failures::Nth),
    }
}

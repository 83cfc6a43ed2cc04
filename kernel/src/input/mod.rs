//! Everything that reads what a user wrote. No input makes any of it panic.

pub mod addresses;
pub mod command;
pub mod complete;
pub mod editor;
pub mod help;
pub mod name_pattern;
pub mod params;
pub mod script;
pub mod slab_debug;
pub mod trace;

use flagstone_slab::{CacheFlags, Failures};

/// A decimal or `0x` number, times 1024 for each step of a final `k`, `M` or `G`.
pub fn number(word: &str) -> Option<usize> {
    let units = [(['k', 'K'], 10), (['M', 'm'], 20), (['G', 'g'], 30)];
    let (word, shift) =
        units.iter().find_map(|&(unit, shift)| Some((word.strip_suffix(unit)?, shift))).unwrap_or((word, 0));
    let (digits, radix) = word.strip_prefix("0x").or(word.strip_prefix("0X")).map_or((word, 10), |digits| (digits, 16));
    usize::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))?.checked_mul(1 << shift)
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_decimal_or_hex_and_take_units() {
        let good = [
            ("0", 0),
            ("4096", 4096),
            ("0x1F", 31),
            ("4k", 4096),
            ("0x10k", 16384),
            ("64M", 64 << 20),
            ("1G", 1 << 30),
        ];
        for (word, value) in good {
            assert_eq!(number(word), Some(value), "{word}");
        }
        for word in
            ["", "k", "0x", "-1", "+1", "0x+1", "1.5", "12q", "1kk", "18446744073709551616", "0xffffffffffffffffk"]
        {
            assert_eq!(number(word), None, "{word}");
        }
    }
}

//! Numbers, as books, logs and source code print them.

/// A decimal or `0x` number, with a [unit] after it or without.
pub fn number(word: &str) -> Option<usize> {
    let (word, radix) = without_0x(word).map_or((word, 10), |rest| (rest, 16));
    let end = word.rfind(|c: char| c.is_digit(radix))? + 1;
    digits(&word[..end], radix)?.checked_mul(unit(&word[end..])?)
}

/// A hexadecimal number, with `0x` or without.
pub fn hexadecimal(word: &str) -> Option<usize> {
    digits(without_0x(word).unwrap_or(word), 16)
}

/// How many bytes a unit stands for. As in the kernel's own messages, a kB is 1024 of them.
pub fn unit(word: &str) -> Option<usize> {
    let units: [&[&str]; 4] =
        [&["", "B", "byte", "bytes"], &["k", "kB", "KiB"], &["M", "MB", "MiB"], &["G", "GB", "GiB"]];
    let power = units.iter().position(|spellings| spellings.iter().any(|unit| unit.eq_ignore_ascii_case(word)))?;
    Some(1 << (10 * power))
}

fn without_0x(word: &str) -> Option<&str> {
    word.strip_prefix("0x").or(word.strip_prefix("0X"))
}

/// Digits, which `_` may group in any way, and commas in thousands.
fn digits(text: &str, radix: u32) -> Option<usize> {
    let is_grouped_well = match text.split_once(',') {
        // Any other comma may be a decimal one, as in 1,5k, and must not be read as 15k.
        Some((first, rest)) => {
            radix == 10
                && (1..=3).contains(&first.len())
                && !first.starts_with('0')
                && rest.split(',').all(|group| group.len() == 3)
        }
        None => text.split('_').all(|group| !group.is_empty()),
    };
    let append =
        |value: usize, digit: char| value.checked_mul(radix as usize)?.checked_add(digit.to_digit(radix)? as usize);
    let separator = if text.contains(',') { ',' } else { '_' };
    text.chars().filter(|&c| c != separator).try_fold(0, append).filter(|_| is_grouped_well)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_decimal_or_hex_and_take_units_and_separators() {
        let good = [
            ("0", 0),
            ("4096", 4096),
            ("0x1B", 27),
            ("64B", 64),
            ("4k", 4096),
            ("4KiB", 4096),
            ("0x10k", 16384),
            ("64MB", 64 << 20),
            ("1G", 1 << 30),
            ("1,048,576", 1 << 20),
            ("0x1_0000", 1 << 16),
        ];
        for (word, value) in good {
            assert_eq!(number(word), Some(value), "{word}");
        }
    }

    #[test]
    fn what_is_ambiguous_or_too_large_is_no_number() {
        let malformed = ["", "k", "0x", "-1", "+1", "0x+1", "12q", "1kk", "1é", "_1", "1_", "1,", ",100", "0x1,000"];
        let ambiguous = ["1.5", "10.000", "1,5k", "0,500", "1,0000", "1000,000", "1,0_0"];
        for word in [&malformed[..], &ambiguous, &["18446744073709551616", "0xffffffffffffffffk"]].concat() {
            assert_eq!(number(word), None, "{word}");
        }
    }
}

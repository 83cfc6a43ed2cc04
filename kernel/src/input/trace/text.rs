//! Words and numbers in bytes that need not be UTF-8.

use alloc::string::String;

pub(super) fn number(digits: &[u8], radix: u32) -> Option<u64> {
    let digit =
        |sum: u64, &byte: &u8| sum.checked_mul(radix.into())?.checked_add(char::from(byte).to_digit(radix)?.into());
    digits.iter().try_fold(0, digit).filter(|_| !digits.is_empty())
}

/// A number that is decimal unless it starts with `0x`.
pub(super) fn integer(word: &[u8]) -> Option<u64> {
    word.strip_prefix(b"0x").map_or_else(|| number(word, 10), |digits| number(digits, 16))
}

pub(super) fn split_once(bytes: &[u8], at: u8) -> Option<(&[u8], &[u8])> {
    bytes.iter().position(|&byte| byte == at).map(|index| (&bytes[..index], &bytes[index + 1..]))
}

/// The digits that a word starts with, and the rest of it.
pub(super) fn split_digits(word: &[u8]) -> (&[u8], &[u8]) {
    word.split_at(word.iter().take_while(|byte| byte.is_ascii_digit()).count())
}

pub(super) fn contains(text: &[u8], part: &[u8]) -> bool {
    text.windows(part.len()).any(|window| window[0] == part[0] && window == part)
}

pub(super) fn words(line: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// A name from a trace, made short enough and safe to print.
pub(super) fn printable(name: &[u8]) -> String {
    name.iter().take(60).map(|&byte| if byte.is_ascii_graphic() { byte.into() } else { '?' }).collect()
}

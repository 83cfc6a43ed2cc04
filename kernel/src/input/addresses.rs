//! `$`, and the addresses that have been given names.

use arrayvec::{ArrayString, ArrayVec};

use super::numbers::{hexadecimal, number};

/// How many addresses can have names.
pub const MOST_NAMES: usize = 64;

/// A name for an address.
pub type Label = ArrayString<32>;

/// The words that start with `$`, and their values.
#[derive(Default)]
pub struct Addresses {
    /// The value of `$`: what the last allocation returned, unless it failed.
    pub last: Option<usize>,
    /// A table that grew would have to come from the heap that the monitor shows.
    named: ArrayVec<(Label, usize), MOST_NAMES>,
}

/// Why a word is no address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoAddress<'a> {
    /// It is not spelled as one, or its offset takes it out of range.
    Malformed,
    /// It starts with `$` alone, which has no value.
    NothingAllocated,
    /// No address has this name.
    Unnamed(&'a str),
    /// It is a name that lacks its `$`.
    BareName(&'a str),
}

/// There is no room for another name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{MOST_NAMES} addresses have names already; use one of those names again")]
pub struct TooManyNames;

/// A word that can be a name: letters, digits and `_`, but no digit first.
pub fn label(word: &str) -> Option<Label> {
    let starts_well = word.starts_with(|c: char| !c.is_ascii_digit());
    let is_plain = word.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    Label::from(word).ok().filter(|_| starts_well && is_plain)
}

/// An address without what a double click takes along from a log: `[<…>]`, `…:` or `addr=…`.
fn without_surroundings(word: &str) -> &str {
    let word = word.trim_start_matches(['[', '<', '(']).trim_end_matches([']', '>', ')', ':', ',', '.']);
    ["addr=", "object="].iter().find_map(|key| word.strip_prefix(key)).unwrap_or(word)
}

impl Addresses {
    /// With a value for `$`, and no names.
    pub fn with_last(address: usize) -> Self {
        Self { last: Some(address), ..Self::default() }
    }

    /// Names an address. The name loses any value that it had.
    pub fn set(&mut self, name: Label, address: usize) -> Result<(), TooManyNames> {
        self.named.retain(|(other, _)| *other != name);
        self.named.try_push((name, address)).map_err(|_| TooManyNames)
    }

    /// Each name, and its address.
    pub fn named(&self) -> impl Iterator<Item = (&str, usize)> {
        self.named.iter().map(|(name, address)| (name.as_str(), *address))
    }

    /// Reads a hexadecimal number, `$` or `$NAME`, with an offset or without.
    pub fn read<'a>(&self, word: &'a str) -> Result<usize, NoAddress<'a>> {
        let word = without_surroundings(word);
        let (base, offset) = word.split_at(word.find(['+', '-']).unwrap_or(word.len()));
        let base = match base.strip_prefix('$') {
            Some(name) => self.value(name)?,
            // After `let a`, nobody means 0xa by `a`.
            None if self.named.iter().any(|(name, _)| name == base) => return Err(NoAddress::BareName(base)),
            None => hexadecimal(base).ok_or(NoAddress::Malformed)?,
        };
        let address = match offset.split_at_checked(1) {
            Some(("+", offset)) => number(offset).and_then(|offset| base.checked_add(offset)),
            Some((_, offset)) => number(offset).and_then(|offset| base.checked_sub(offset)),
            None => Some(base),
        };
        address.ok_or(NoAddress::Malformed)
    }

    fn value<'a>(&self, name: &'a str) -> Result<usize, NoAddress<'a>> {
        if name.is_empty() {
            return self.last.ok_or(NoAddress::NothingAllocated);
        }
        let wanted = label(name).ok_or(NoAddress::Malformed)?;
        let found = self.named.iter().find(|(other, _)| *other == wanted);
        found.map(|&(_, address)| address).ok_or(NoAddress::Unnamed(name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_dollar_and_names_take_offsets() {
        let mut addresses = Addresses::with_last(0x1000);
        addresses.set(label("a_1").unwrap(), 64).unwrap();
        let read = |word| addresses.read(word);
        assert_eq!(
            ["$", "$+8", "$-0x1", "$a_1", "$a_1+1k", "7"].map(read),
            [0x1000, 0x1008, 0xfff, 64, 1088, 7].map(Ok)
        );
        assert_eq!(["$8", "$é", "$a_1-65", "$+", "phys=0x8"].map(read), [Err(NoAddress::Malformed); 5]);
        assert_eq!([read("a_1+8"), read("a_2+8")], [Err(NoAddress::BareName("a_1")), Ok(0xaa)]);
        assert_eq!(read("$b+8"), Err(NoAddress::Unnamed("b")));
        assert_eq!(Addresses::default().read("$"), Err(NoAddress::NothingAllocated));
    }

    #[test]
    fn a_full_table_takes_new_values_but_no_new_names() {
        let mut addresses = Addresses::default();
        let mut set = |n: usize, address| addresses.set(label(&format!("a{n}")).unwrap(), address);
        (0..64).for_each(|n| set(n, n).unwrap());
        assert_eq!([set(64, 0), set(3, 99)], [Err(TooManyNames), Ok(())]);
        assert_eq!(["$a3", "$a63"].map(|word| addresses.read(word)), [Ok(99), Ok(63)]);
    }
}

//! Taking a command's arguments out of its words, in whatever order they come.

use core::num::NonZeroUsize;

use arrayvec::ArrayVec;
use flagstone_buddy::MigrateType;
use flagstone_slab::{AllocFlags, CacheFlags, Policy};

use crate::input::addresses::{Addresses, NoAddress};
use crate::input::{check, flags, number, numbers};

use super::{Order, ParseError};

/// How many words of a command are read. No command has a use for more.
pub(super) const MOST_WORDS: usize = 32;

/// The words of a command that have not been used yet.
pub(super) struct Words<'a, 'b> {
    pub(super) words: ArrayVec<&'a str, MOST_WORDS>,
    pub(super) form: &'static str,
    pub(super) addresses: &'b Addresses,
}

pub(super) type Parsed<'a, T> = Result<T, ParseError<'a>>;

impl<'a> Words<'a, '_> {
    pub(super) fn next(&mut self) -> Option<&'a str> {
        self.words.pop_at(0)
    }

    pub(super) fn word(&mut self, what: &'static str) -> Parsed<'a, &'a str> {
        self.next().ok_or(ParseError::Missing(what, self.form))
    }

    pub(super) fn value<T>(&mut self, what: &'static str, read: impl FnOnce(&str) -> Option<T>) -> Parsed<'a, T> {
        let word = self.word(what)?;
        read(word).ok_or(ParseError::Bad(what, word))
    }

    /// A number, whose unit may be the next word, as in `4 KiB`.
    pub(super) fn number(&mut self, what: &'static str) -> Parsed<'a, usize> {
        let unit = self.words.get(1).and_then(|word| numbers::unit(word));
        let value = self.value(what, |word| number(word)?.checked_mul(unit.unwrap_or(1)))?;
        if unit.is_some() {
            self.next();
        }
        Ok(value)
    }

    pub(super) fn optional_number(&mut self, what: &'static str) -> Parsed<'a, Option<usize>> {
        (!self.words.is_empty()).then(|| self.number(what)).transpose()
    }

    pub(super) fn choice<T: Copy>(&mut self, what: &'static str, choices: &[(&str, T)]) -> Parsed<'a, T> {
        self.value(what, |word| choices.iter().find(|choice| choice.0 == word).map(|choice| choice.1))
    }

    pub(super) fn address(&mut self) -> Parsed<'a, usize> {
        let word = self.word("ADDR")?;
        self.read_address(word)
    }

    pub(super) fn read_address(&self, word: &'a str) -> Parsed<'a, usize> {
        self.addresses.read(word).map_err(|error| match error {
            NoAddress::Malformed => ParseError::Bad("ADDR", word),
            NoAddress::NothingAllocated => ParseError::NoAddress(word),
            NoAddress::BareName(name) => ParseError::BareName(name),
            NoAddress::Unnamed(name) => ParseError::Unnamed(name),
        })
    }

    pub(super) fn flag(&mut self, name: &str) -> bool {
        self.words.iter().position(|&word| word == name).map(|index| self.words.remove(index)).is_some()
    }

    /// The value of a `key=value` word.
    pub(super) fn option<T>(
        &mut self,
        key: &'static str,
        read: impl FnOnce(&'a str) -> Option<T>,
    ) -> Parsed<'a, Option<T>> {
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

    pub(super) fn cache_flags(&mut self) -> Parsed<'a, CacheFlags> {
        self.split_flags()?;
        let debug = self.option("debug", |letters| letters.chars().map(check).collect())?;
        Ok(self.flags(flags::FOR_CACHES).chain(debug).collect())
    }

    pub(super) fn page_flags(&mut self) -> Parsed<'a, AllocFlags> {
        self.split_flags()?;
        let context = self.flags(flags::CONTEXTS).next().unwrap_or(AllocFlags::KERNEL);
        let added: AllocFlags = self.flags(flags::FOR_PAGES).collect();
        // Linux adds __GFP_MEMALLOC to a context. For the heap it is one of its own.
        Ok(if added.contains(AllocFlags::MEMALLOC) { added } else { added | context })
    }

    pub(super) fn alloc_flags(&mut self) -> Parsed<'a, AllocFlags> {
        Ok(self.page_flags()? | self.flags(flags::FOR_OBJECTS).collect())
    }

    pub(super) fn migrate_type(&mut self) -> MigrateType {
        self.flags(flags::MIGRATE_TYPES).next().unwrap_or_default()
    }

    pub(super) fn order(&mut self) -> Parsed<'a, Order> {
        Ok(match self.option("every", |word| NonZeroUsize::new(number(word)?))? {
            Some(step) => Order::Every(step),
            None if self.flag("random") => Order::Random(self.option("seed", number)?.unwrap_or(1) as u64),
            None if !self.flag("newest") && self.flag("oldest") => Order::Every(NonZeroUsize::MIN),
            None => Order::Newest,
        })
    }

    pub(super) fn policy(&mut self) -> Parsed<'a, Policy> {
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
}

//! Which cache each object of a trace is from.
//!
//! Most kernels name the cache only when an object is freed, and many objects never are. So an
//! allocation first gets an *origin*, which is what its own line tells. Its free may give it a better
//! one. Only when the whole file has been read do the origins become caches.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use hashbrown::HashMap;

use super::text::{printable, split_once};
use super::{Action, Cache, Step, TraceError, push};

/// What a line tells of an object's cache, besides its size.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Clue {
    Name(Vec<u8>),
    /// This is empty if the line has no call site either.
    CallSite(Vec<u8>),
}

struct Origin {
    clue: Clue,
    size: u32,
    /// For a call site, the named origin that one of its objects was first freed to.
    freed_to: Option<u16>,
}

impl Origin {
    fn cache_name(&self) -> String {
        match &self.clue {
            Clue::Name(name) => printable(name),
            Clue::CallSite(site) if site.is_empty() => format!("size-{}", self.size),
            Clue::CallSite(site) => {
                // In `function+0x10/0x80`, the last number is only the function's length.
                let place = split_once(site, b'/').map_or(&site[..], |(place, _)| place);
                format!("size-{}@{}", self.size, printable(place))
            }
        }
    }
}

/// The origins that have been seen so far. Until the end, a step has the number of one in place of its cache's.
#[derive(Default)]
pub(super) struct Origins {
    list: Vec<Origin>,
    numbers: HashMap<(Clue, u32), u16>,
}

impl Origins {
    /// The number of the origin with this clue and this size of object.
    pub(super) fn number(&mut self, clue: Clue, size: u32, line: usize) -> Result<u16, TraceError> {
        let key = (clue, size);
        if let Some(&number) = self.numbers.get(&key) {
            return Ok(number);
        }
        let number = self.list.len().try_into().map_err(|_| TraceError::TooManyCaches(line))?;
        push(&mut self.list, Origin { clue: key.0.clone(), size, freed_to: None })?;
        self.numbers.try_reserve(1).map_err(|_| TraceError::TooLarge)?;
        self.numbers.insert(key, number);
        Ok(number)
    }

    /// The origin of an object whose free names a cache. A name in its allocation still comes first.
    pub(super) fn after_free(&mut self, number: u16, name: &[u8], line: usize) -> Result<u16, TraceError> {
        let Origin { clue: Clue::CallSite(_), size, .. } = self.list[usize::from(number)] else { return Ok(number) };
        let named = self.number(Clue::Name(name.into()), size, line)?;
        self.list[usize::from(number)].freed_to.get_or_insert(named);
        Ok(named)
    }

    /// Makes a cache of each origin that leads to no other, and gives the steps their caches' numbers.
    pub(super) fn into_caches(self, steps: &mut [Step]) -> Result<Vec<Cache>, TraceError> {
        let (mut caches, mut cache_of) = (Vec::new(), Vec::new());
        for origin in &self.list {
            // The entry of an origin that leads to another is never read.
            push(&mut cache_of, caches.len() as u16)?;
            if origin.freed_to.is_none() {
                push(&mut caches, Cache { name: origin.cache_name(), size: origin.size })?;
            }
        }
        for step in steps {
            if let Action::Alloc { cache: Some(number), .. } = &mut step.action {
                let origin = self.list[usize::from(*number)].freed_to.unwrap_or(*number);
                *number = cache_of[usize::from(origin)];
            }
        }
        Ok(caches)
    }
}

/// Whether a cache gives its objects more room than a kernel without debugging would. That adds at
/// most a word, for the link of a free object, and then rounds up to the cache's alignment. The trace
/// does not tell the alignment, so this takes the largest that the size allows.
pub(super) fn is_padded(bytes_req: u32, bytes_alloc: u32) -> bool {
    const WORD: u64 = 8;
    let alignment = 1 << bytes_alloc.trailing_zeros();
    u64::from(bytes_alloc) > (u64::from(bytes_req).next_multiple_of(WORD) + WORD).next_multiple_of(alignment)
}

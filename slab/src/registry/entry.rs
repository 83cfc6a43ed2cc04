//! What the list knows of one cache.

use core::iter;

use crate::Name;
use crate::sync::Link;

/// A cache's names and pins. It changes only under the list's lock.
pub(crate) struct Entry {
    pub(crate) name: Name,
    aliases: Link<Alias>,
    /// How many names it has; none once it has been destroyed.
    pub(crate) refcount: usize,
    pub(super) pins: usize,
}

pub(super) struct Alias {
    pub(super) name: Name,
    pub(super) next: Link<Alias>,
}

impl Entry {
    /// The one pin is the creator's.
    pub(crate) fn new(name: Name) -> Self {
        Self { name, aliases: Link::none(), refcount: 1, pins: 1 }
    }

    /// The other names, the oldest first.
    pub(crate) fn aliases(&self) -> impl Iterator<Item = Name> {
        iter::successors(self.aliases.get(), |alias| alias.next.get()).map(|alias| alias.name)
    }

    pub(super) fn is_called(&self, name: &str) -> bool {
        self.refcount > 0 && (*self.name == *name || self.aliases().any(|alias| *alias == *name))
    }

    /// The first link that is empty, or that leads to an alias for which `wanted` holds.
    pub(super) fn link_to(&self, wanted: impl Fn(&Alias) -> bool) -> &Link<Alias> {
        let mut link = &self.aliases;
        while let Some(alias) = link.get().filter(|alias| !wanted(alias)) {
            link = &alias.next;
        }
        link
    }

    /// Drops one of the names, and returns the alias that is no longer needed.
    pub(super) fn forget(&mut self, name: Name) -> Option<&'static Alias> {
        self.refcount -= 1;
        let first = self.name == name;
        let link = self.link_to(|alias| first || alias.name == name);
        let alias = link.get()?;
        link.set(alias.next.get());
        if first {
            self.name = alias.name;
        }
        Some(alias)
    }
}

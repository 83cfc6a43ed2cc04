//! Migrate types: what will become of a page, by which like pages are kept together.

use crate::MAX_ORDER;

/// How many frames a *pageblock* has. It starts at a multiple of that, and has a [`MigrateType`].
#[doc(alias = "pageblock_nr_pages")]
pub const PAGEBLOCK_FRAMES: usize = 1 << MAX_ORDER;

/// How many migrate types there are.
pub(crate) const TYPES: usize = MigrateType::ALL.len();

/// How a page could be got back from its holder.
///
/// One page that stays for good keeps the large block around it from ever forming again. So each type
/// has free lists and pageblocks of its own, and such pages end up side by side.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[doc(alias = "migratetype")]
#[repr(u8)]
pub enum MigrateType {
    /// It stays until its holder is done with it, as most of a kernel's own memory does.
    #[default]
    Unmovable,
    /// Its contents could be copied elsewhere, as a user program's can. This crate never does that.
    #[doc(alias = "__GFP_MOVABLE")]
    Movable,
    /// Its holder frees it when memory is short, as a cache of inodes does.
    #[doc(alias = "__GFP_RECLAIMABLE")]
    Reclaimable,
}

impl MigrateType {
    /// All of them, in Linux's order, which is also that of their numbers.
    pub const ALL: [Self; 3] = [Self::Unmovable, Self::Movable, Self::Reclaimable];

    /// The types that it steals from, in the order in which they are tried.
    pub(crate) fn fallbacks(self) -> [Self; 2] {
        match self {
            Self::Unmovable => [Self::Reclaimable, Self::Movable],
            Self::Movable => [Self::Reclaimable, Self::Unmovable],
            Self::Reclaimable => [Self::Unmovable, Self::Movable],
        }
    }
}

//! A page's tag: which pool it is in, and on which of its lists.

#![deny(unsafe_code)]

use crate::raw::page::View;

/// One of a pool's lists. A page's tag says which it is on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ListKind {
    /// For blocks under 256 bytes.
    Small,
    /// For blocks under 1 KiB.
    Medium,
    Large,
    /// Pages with no free block, and no scrap.
    Full,
    /// Blocks that have pages to themselves.
    Whole,
}

/// In the tag of a page that is in a checked cache's own pool.
pub(super) const CHECKED: u8 = 0x40;

impl ListKind {
    pub(super) const ALL: [Self; 5] = [Self::Small, Self::Medium, Self::Large, Self::Full, Self::Whole];

    #[inline(always)]
    pub(super) fn for_size(size: usize) -> Self {
        match size {
            0..256 => Self::Small,
            256..1024 => Self::Medium,
            _ => Self::Large,
        }
    }

    #[inline(always)]
    pub(super) fn of(page: &impl View) -> Self {
        match page.tag() % 8 {
            0 => Self::Small,
            1 => Self::Medium,
            2 => Self::Large,
            3 => Self::Full,
            _ => Self::Whole,
        }
    }

    pub(super) fn name(self) -> &'static str {
        ["small", "medium", "large", "full", "whole"][self as usize]
    }
}

/// Whether a page is in a checked cache's own pool.
pub(super) fn is_checked(page: &impl View) -> bool {
    page.tag() & CHECKED != 0
}

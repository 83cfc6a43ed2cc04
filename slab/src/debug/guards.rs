//! What a cache's slots have around each object.

#![deny(unsafe_code)]

use super::header::HEADER;
use crate::api::flags::CacheFlags;
use crate::api::spec::WORD;
use crate::raw::memory::align_up;

/// The width of the left red zone, and the least of the right one.
pub(super) const RED_ZONE: usize = 16;

/// A margin has a word at least. Where alignment makes it longer, up to this much is checked.
pub(super) const MARGIN_MAX: usize = 3 * WORD;

#[derive(Clone, Copy)]
pub(crate) struct Guards {
    flags: CacheFlags,
    obj_offset: u32,
}

impl Guards {
    /// `place` says where an object starts, given how many bytes must come before it.
    pub(crate) fn new(flags: CacheFlags, place: impl FnOnce(usize) -> usize) -> Self {
        let bare = Self { flags, obj_offset: 0 };
        let obj_offset = if flags.intersects(CacheFlags::DEBUG) { place(WORD + HEADER + bare.red_zone()) } else { 0 };
        Self { flags, obj_offset: obj_offset as u32 }
    }

    /// The cache's options.
    #[inline]
    pub(crate) fn flags(self) -> CacheFlags {
        self.flags
    }

    /// How far into its slot an object starts.
    #[inline]
    pub(crate) fn obj_offset(self) -> usize {
        self.obj_offset as usize
    }

    #[doc(alias = "red_left_pad")]
    #[inline]
    pub(crate) fn red_zone(self) -> usize {
        if self.flags.contains(CacheFlags::RED_ZONE) { RED_ZONE } else { 0 }
    }

    /// The size of a slot for an object of `room` bytes, before the back end rounds it.
    pub(crate) fn slot_size(self, room: usize) -> usize {
        if self.obj_offset == 0 { room } else { self.obj_offset() + align_up(room, WORD) + self.red_zone() }
    }
}

//! One piece of a source's memory, and the calls that take it and give it back.
//!
//! ```text
//! │ Piece │ descriptor │ descriptor │ … │        │ page │ page │ … │
//!            its bookkeeping                        its memory
//! ```
//!
//! The two are asked for apart. So the memory is all usable, and is a power of two for a source that likes those.

use core::alloc::{GlobalAlloc, Layout};
use core::num::NonZeroUsize;
use core::ptr::NonNull;
use core::{iter, slice};

use flagstone_buddy::{Page, Region, Zone};

use super::Shell;
use super::frames::{Frames, Stretch, window};
use super::table::WINDOW_BITS;
use crate::raw::cell::Link;
use crate::raw::memory::{address_of, at};

/// Somebody else's page allocator.
pub(super) struct Source<P: 'static> {
    allocator: &'static (dyn GlobalAlloc + Sync),
    /// It is [`Frames::draw_on`]. Only [`new`](Self::new) names that, so no other arena links the code that borrows.
    attach: fn(&'static Frames<P>, &'static Self),
}

impl<P: Shell> Source<P> {
    pub(super) const fn new(allocator: &'static (dyn GlobalAlloc + Sync)) -> Self {
        Self { allocator, attach: Frames::draw_on }
    }

    pub(super) fn attach(&'static self, frames: &'static Frames<P>) {
        (self.attach)(frames, self);
    }

    /// Asks for whole pages. Interrupts are masked meanwhile, so the source's own lock need not do that.
    pub(super) fn take(&self, layout: Layout) -> Option<usize> {
        // SAFETY: every caller asks for at least a page.
        let memory = P::without_interrupts(|| unsafe { self.allocator.alloc(layout) });
        NonNull::new(memory).map(NonNull::expose_provenance).map(NonZeroUsize::get)
    }

    /// # Safety
    /// The memory was taken with this layout, and nothing refers to it.
    pub(super) unsafe fn give(&self, address: usize, layout: Layout) {
        // SAFETY: the condition is the same.
        P::without_interrupts(|| unsafe { self.allocator.dealloc(at(address), layout) });
    }
}

/// How a piece is used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    /// It is a power of two of pages, aligned to its size, which buddy shares out.
    Shared,
    /// It is one block of the heap's, and goes back when that is freed.
    Whole,
}

/// What is known of a piece. Its descriptors follow this. References to either are static only until the piece
/// is [given back](Self::give_back).
#[repr(align(64))]
pub(super) struct Piece {
    pub(super) memory: Stretch,
    align: usize,
    pub(super) usage: Use,
    pub(super) region: Region,
    next: Link<Piece>,
}

impl Piece {
    /// Takes the memory and its bookkeeping, or neither.
    pub(super) fn take<P: Shell>(source: &Source<P>, layout: Layout, usage: Use) -> Option<&'static Self> {
        let start = source.take(layout)?;
        let piece = Self::describe(source, Stretch { start, bytes: layout.size() }, layout.align(), usage);
        if piece.is_none() {
            // SAFETY: the memory has just been taken.
            unsafe { source.give(start, layout) };
        }
        piece
    }

    fn describe<P: Shell>(source: &Source<P>, memory: Stretch, align: usize, usage: Use) -> Option<&'static Self> {
        let layout = Self::bookkeeping::<P>(memory);
        let header = source.take(layout)?;
        let first = (memory.start - window(memory.start, WINDOW_BITS)) / P::PAGE_SIZE;
        // SAFETY: the bookkeeping has just been taken, and has room for the header and then the descriptors.
        unsafe {
            let descriptors = slice::from_raw_parts_mut(at(header + size_of::<Self>()), memory.bytes / P::PAGE_SIZE);
            let Ok(region) = Region::new(first, descriptors, 0, Zone::Normal) else {
                source.give(header, layout);
                return None;
            };
            at::<Self>(header).write(Self { memory, align, usage, region, next: Link::none() });
            Some(&*at(header))
        }
    }

    fn bookkeeping<P: Shell>(memory: Stretch) -> Layout {
        let bytes = size_of::<Self>() + memory.bytes / P::PAGE_SIZE * size_of::<Page>();
        // SAFETY: a page's size is a power of two, and this is a page or two more than 1/64 of a valid size.
        unsafe { Layout::from_size_align_unchecked(bytes.next_multiple_of(P::PAGE_SIZE), P::PAGE_SIZE) }
    }

    /// How many bytes it has of the source's.
    pub(super) fn cost<P: Shell>(&self) -> usize {
        self.memory.bytes + Self::bookkeeping::<P>(self.memory).size()
    }

    /// The descriptor of the page around an address.
    ///
    /// # Safety
    /// The address is in the piece.
    #[inline(always)]
    pub(super) unsafe fn page<P: Shell>(&self, address: usize) -> &'static Page {
        // SAFETY: its descriptors follow it.
        unsafe { self.memory.page::<P>(address_of(self) + size_of::<Self>(), address) }
    }

    /// Undoes [`take`](Self::take), and returns the piece's [cost](Self::cost). It takes an address, since a
    /// reference would have to stay good until this returned.
    ///
    /// # Safety
    /// A piece of that source's is at `header`, and nothing refers to it or leads to it.
    pub(super) unsafe fn give_back<P: Shell>(source: &Source<P>, header: usize) -> usize {
        // SAFETY: both were taken with these layouts, and the header is read before it goes.
        unsafe {
            let piece = &*at::<Self>(header);
            let (memory, align, cost) = (piece.memory, piece.align, piece.cost::<P>());
            source.give(memory.start, Layout::from_size_align_unchecked(memory.bytes, align));
            source.give(header, Self::bookkeeping::<P>(memory));
            cost
        }
    }
}

/// Pieces, the newest first. One CPU at a time changes the list or walks it, but any may ask if it is empty.
pub(super) struct PieceList(Link<Piece>);

impl PieceList {
    pub(super) const fn new() -> Self {
        Self(Link::none())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn push(&self, piece: &'static Piece) {
        piece.next.set(self.0.get());
        self.0.set(Some(piece));
    }

    /// Takes the first that has at least so many bytes.
    pub(super) fn pop(&self, bytes: usize) -> Option<&'static Piece> {
        let mut links = iter::successors(Some(&self.0), |link| link.get().map(|piece| &piece.next));
        let link = links.find(|link| link.get().is_some_and(|piece| piece.memory.bytes >= bytes))?;
        link.get().inspect(|piece| link.set(piece.next.get()))
    }
}

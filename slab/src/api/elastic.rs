//! What a heap needs from a platform whose memory comes and goes.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::config::Config;

/// Pages that are borrowed from somebody else's allocator, and go back to it.
///
/// Two things set them apart from ordinary [`Pages`](crate::Pages). That allocator may call the heap, so pages are
/// taken and freed through this trait instead, with no lock held. And a descriptor goes when its page does, so
/// whoever follows an address that no live block keeps has to [say so](Self::start_looking).
///
/// It is only ever a `&dyn`, so that a program which borrows nothing links none of it.
///
/// # Safety
/// As for `Pages`, except that a page and its descriptor stay only while the heap holds the page, or
/// somebody is looking.
#[cfg_attr(not(feature = "buddy"), allow(dead_code, reason = "only an arena has it"))]
pub(crate) unsafe trait Elastic: Sync {
    /// As [`Pages::alloc_pages`](crate::Pages::alloc_pages).
    fn take_block(&self, order: u8) -> Option<NonNull<u8>>;

    /// As [`Pages::alloc_exact`](crate::Pages::alloc_exact).
    fn take_run(&self, layout: Layout) -> Option<NonNull<u8>>;

    /// Frees a block or a run.
    ///
    /// # Safety
    /// It came from one of those two, has `size` bytes by now, and is not in use.
    unsafe fn free(&self, start: NonNull<u8>, size: usize);

    /// Whether a run can give up its tail where it is.
    ///
    /// # Safety
    /// A live run starts at the address.
    unsafe fn can_shrink(&self, run: usize) -> bool;

    /// Gives back the idle memory that a heap with these settings, which holds so many pages, may not keep.
    fn settle(&self, config: &Config, pages_held: usize);

    /// As [`Pages::contains`](crate::Pages::contains).
    fn has_page(&self, address: usize) -> bool;

    /// Nothing goes back until each such call has been ended. They may nest, and be made in any context.
    fn start_looking(&self);

    /// # Safety
    /// It ends one call of `start_looking`, whose caller uses nothing that it found.
    unsafe fn stop_looking(&self);
}

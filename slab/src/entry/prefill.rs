//! Objects that are allocated ahead, for code that cannot cope with a failure.

use core::alloc::Layout;
use core::fmt;
use core::ptr::NonNull;

use super::backend::Backend;
use super::cache::KmemCache;
use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::backend::context::FrontEnd;
use crate::raw::own_block::OwnBox;

/// A sheaf that is on loan, with objects that have been [allocated ahead](KmemCache::prefill).
/// Dropping it gives back those that are left.
//
// Invariant: the first `len` entries are live objects of the cache that nobody else has had.
#[must_use = "dropping the sheaf gives its objects back"]
pub struct PrefilledSheaf<'a, P: Platform, B: Backend> {
    cache: &'a KmemCache<P, B>,
    /// They are there until the sheaf is dropped.
    entries: Option<OwnBox<[NonNull<u8>]>>,
    len: usize,
}

// SAFETY: the block and the objects are the sheaf's alone, and may be freed on any CPU.
unsafe impl<P: Platform, B: Backend> Send for PrefilledSheaf<'_, P, B> {}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Borrows a sheaf from which `count` allocations cannot fail, on any allocator. Its objects are
    /// allocated now, with these flags, and count as live. If this fails, none has been allocated.
    ///
    /// ```
    /// # use flagstone_slab::*;
    /// # static mut MEMORY: [u8; 1 << 20] = [0; 1 << 20];
    /// # static ARENA: Arena<Sheaves> = unsafe { Arena::new(&raw mut MEMORY) };
    /// let nodes = ARENA.heap()?.create(Spec::new("tree_node", 256))?;
    /// let mut sheaf = nodes.prefill(3, AllocFlags::KERNEL)?;
    /// // Under a lock, where a failure could not be undone:
    /// let node = sheaf.alloc().expect("a split takes at most three nodes");
    /// assert_eq!(sheaf.left(), 2);
    /// # unsafe { nodes.free(node) };
    /// # Ok::<(), Error>(())
    /// ```
    #[doc(alias = "kmem_cache_prefill_sheaf")]
    #[track_caller]
    pub fn prefill(&self, count: usize, flags: AllocFlags) -> Result<PrefilledSheaf<'_, P, B>, AllocError> {
        let layout = Layout::array::<NonNull<u8>>(count).map_err(|_| AllocError::TooLarge)?;
        let entries = self.any.heap.alloc_own(layout, flags, None)?.fill(count, NonNull::dangling());
        let mut sheaf = PrefilledSheaf { cache: self, entries: None, len: 0 };
        self.alloc_bulk(flags, sheaf.entries.insert(entries))?;
        sheaf.len = count;
        Ok(sheaf)
    }
}

impl<P: Platform, B: Backend> PrefilledSheaf<'_, P, B> {
    /// Takes an object, unless all have been taken. It takes no lock, and works in any context. The
    /// object is [freed](KmemCache::free) like any other.
    #[doc(alias = "kmem_cache_alloc_from_sheaf")]
    pub fn alloc(&mut self) -> Option<NonNull<u8>> {
        let object = *self.objects().last()?;
        self.len -= 1;
        Some(object)
    }

    /// How many objects it still has.
    #[doc(alias = "kmem_cache_sheaf_size")]
    pub fn left(&self) -> usize {
        self.len
    }

    fn objects(&self) -> &[NonNull<u8>] {
        &self.entries.as_deref().unwrap_or_default()[..self.len]
    }
}

impl<P: Platform, B: Backend> Drop for PrefilledSheaf<'_, P, B> {
    #[doc(alias = "kmem_cache_return_sheaf")]
    fn drop(&mut self) {
        // SAFETY: by the invariant the objects are live, and as they were allocated.
        unsafe { self.cache.free_bulk(self.objects()) };
        self.entries.take().into_iter().for_each(|entries| self.cache.any.heap.free_own(entries.into_block()));
    }
}

impl<P: Platform, B: Backend> fmt::Debug for PrefilledSheaf<'_, P, B> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "PrefilledSheaf({} of {})", self.len, self.cache.name())
    }
}

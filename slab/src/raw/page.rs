//! Page descriptors, and the views through which each use sees one.

use core::convert::Infallible;
use core::num::NonZeroUsize;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Release};

use super::cell::PlainAccess;
use super::list::{Linked, Unlisted};
use super::topology::NodeId;
use crate::api::platform::Platform;

/// Declares a view of a [`PageDescriptor`](crate::PageDescriptor). All views have the same fields,
/// but for two that each use names for itself and keeps private: one of 32 bits, and one of 64.
/// The type is of no use until its module implements [`View`].
macro_rules! page_view {
    ($(#[$doc:meta])* $view:ident { $(#[$half_doc:meta])* $half:ident, $(#[$word_doc:meta])* $word:ident $(,)? }) => {
        $(#[$doc])*
        #[repr(C)]
        #[cfg_attr(loom, derive(Default))]
        #[allow(dead_code, reason = "the common fields are reached through `Page`")]
        pub(crate) struct $view {
            slab_cache: core::sync::atomic::AtomicUsize,
            order: core::sync::atomic::AtomicU8,
            node: core::sync::atomic::AtomicU8,
            reserve: core::sync::atomic::AtomicBool,
            tag: core::sync::atomic::AtomicU8,
            $(#[$half_doc])*
            $half: core::sync::atomic::AtomicU32,
            s_mem: core::sync::atomic::AtomicUsize,
            charges: core::sync::atomic::AtomicUsize,
            $(#[$word_doc])*
            $word: $crate::raw::cell::PageWord,
            links: $crate::raw::list::Links<Self>,
        }

        impl $crate::raw::list::Linked for $view {
            #[inline]
            fn links(&self) -> &$crate::raw::list::Links<Self> {
                &self.links
            }
        }
    };
}
pub(crate) use page_view;

page_view! {
    /// The descriptor of a page that may be put to any use, or to none.
    ///
    /// | Field | Holds | In |
    /// |---|---|---|
    /// | `slab_cache` | The address of the owner, which may be of another heap; 0 for a free page | Every page |
    /// | `order`, `node` | The slab's | Every page |
    /// | `s_mem` | The address of the first slot; in a later page, of the slab | Every page |
    /// | `charges` | The address of the table of groups that pay for the slots starting here | Every page |
    /// | `reserve` | Whether the slab is from the reserve, and so kept from ordinary callers | The first |
    /// | `tag` | [`OPEN`], and whatever the view adds | The first |
    #[doc(alias("struct page", "pfmemalloc"))]
    Page { half, word }
}

// SAFETY: only those who own a page mark it, and the two fields that a use names are never written.
unsafe impl View for Page {
    type Permit = Infallible;
}

#[cfg(not(loom))]
const _: () = {
    use crate::api::platform::PageDescriptor;
    assert!(size_of::<Page>() <= size_of::<PageDescriptor>() && align_of::<Page>() <= align_of::<PageDescriptor>());
};

/// In the tag of a slab from when it is ready until it is chosen for release. That choice is made
/// under a lock, so whoever holds that lock and sees this may look at the slab.
const OPEN: u8 = 0x80;

/// What a page names as its owner: a cache, or a heap's large blocks.
///
/// Invariant: it is the address of something that starts with its hooks and its machine's address, and
/// that outlives every page which is marked with it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct OwnerId(NonZeroUsize);

impl OwnerId {
    /// # Safety
    /// The invariant holds of `owner`.
    #[inline]
    pub(crate) unsafe fn of<T>(owner: &T) -> Self {
        Self(ptr::NonNull::from(owner).expose_provenance())
    }

    pub(crate) fn address(self) -> usize {
        self.0.get()
    }
}

impl Page {
    /// The address of the owner, or 0.
    #[inline]
    pub(crate) fn owner(&self) -> usize {
        self.slab_cache.get()
    }

    #[inline]
    pub(crate) fn is_owned_by(&self, owner: OwnerId) -> bool {
        self.owner() == owner.0.get()
    }

    /// Whether the page heads a slab of `owner`'s that is ready, and not on its way out.
    #[inline]
    pub(crate) fn is_open_for(&self, owner: OwnerId) -> bool {
        // If the tag is a later owner's, this acquires the earlier owner's going too.
        self.tag.load(Acquire) & OPEN != 0 && self.is_owned_by(owner)
    }

    /// Marks a page as part of the slab or large block at `start`.
    #[inline]
    pub(super) fn mark(&self, owner: OwnerId, start: usize, order: u8, node: NodeId) {
        self.order.set(order);
        self.node.set(node.number() as u8);
        self.s_mem.set(start);
        self.slab_cache.set(owner.0.get());
    }

    #[inline]
    pub(super) fn set_first_slot(&self, address: usize) {
        self.s_mem.set(address);
    }

    #[inline]
    pub(super) fn set_reserve(&self, reserve: bool) {
        self.reserve.set(reserve);
    }

    /// Marks the page as nobody's.
    #[inline]
    pub(super) fn disown(&self) {
        self.slab_cache.set(0);
    }
}

/// What all uses of a page have in common.
///
/// # Safety
/// The type was declared by [`page_view`], which gives every view one layout of atomic fields. Any
/// page can be seen through any view, so the type's module writes its fields only in pages that have
/// been put to its use.
pub(crate) unsafe trait View: Linked {
    /// What it takes to put new pages to this use. Only the view's own module can make one, because
    /// only that knows how the fields must start.
    type Permit;

    /// The page as another use sees it. A view's own fields are only numbers: its functions act on them
    /// when they are shown a proof, such as an [`Unlisted`] slab.
    #[inline]
    fn view<V: View>(&self) -> &V {
        // SAFETY: by the trait's contract, all views have one layout.
        unsafe { &*ptr::from_ref(self).cast() }
    }

    #[inline]
    fn page(&self) -> &Page {
        self.view()
    }

    /// The slab's node. If the page is another heap's, it may be one that this heap lacks.
    #[inline]
    fn node(&self) -> NodeId {
        NodeId::of_existing(self.page().node.get().into())
    }

    #[inline]
    fn order(&self) -> u8 {
        self.page().order.get()
    }

    /// The address of the first slot.
    #[doc(alias = "s_mem")]
    #[inline]
    fn first_slot(&self) -> usize {
        self.page().s_mem.get()
    }

    /// The size of the slab.
    #[inline]
    fn bytes<P: Platform>(&self) -> usize {
        P::PAGE_SIZE << self.order()
    }

    /// Where the slab begins.
    #[inline]
    fn base<P: Platform>(&self) -> usize {
        self.first_slot() & self.bytes::<P>().wrapping_neg()
    }

    /// Whether the slab is the reserve's. Seeing that it no longer is acquires what
    /// [`leave_reserve`](Self::leave_reserve) released.
    #[inline]
    fn is_reserve(&self) -> bool {
        self.page().reserve.load(Acquire)
    }

    fn leave_reserve(&self) {
        self.page().reserve.store(false, Release);
    }

    /// The seven bits of the tag that are the view's.
    #[inline]
    fn tag(&self) -> u8 {
        self.page().tag.get() & !OPEN
    }
}

/// The tag of a view that keeps nothing in it.
pub(crate) const NO_TAG: u8 = 0;

impl<V: View> Unlisted<V> {
    /// Says that the slab is ready to be looked at, and sets the view's part of the tag.
    #[inline]
    pub(crate) fn open(&self, tag: u8) {
        self.page().tag.store(OPEN | tag, Release);
    }

    /// Says that it no longer is.
    #[inline]
    pub(crate) fn close(&self, tag: u8) {
        self.page().tag.set(tag & !OPEN);
    }
}

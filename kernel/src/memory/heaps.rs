//! Two heaps of each allocator. The boot chooses an allocator, whose first heap becomes the
//! kernel's. The second of each is a [spare](super::spare).
//!
//! Only the starting of a heap and the benchmark know an allocator's type. All other code has a heap of
//! [`AnyBackend`], and so is compiled once.

use core::ffi::CStr;

use flagstone_boot::cpu::Once;
use flagstone_slab::{AnyBackend, Backend, Error, Whatis};

use super::platform::Hardware;
use crate::allocator::{Allocator, list_allocators};

pub type Heap<B = AnyBackend> = flagstone_slab::Heap<Hardware, B>;
pub type Cache<B = AnyBackend> = flagstone_slab::Cache<Hardware, B>;
pub type CacheRef<B = AnyBackend> = flagstone_slab::CacheRef<Hardware, B>;
pub type KmemCache<B = AnyBackend> = flagstone_slab::KmemCache<Hardware, B>;
pub type TypedCache<T, B = AnyBackend> = flagstone_slab::TypedCache<T, Hardware, B>;
pub type CacheBox<T, B = AnyBackend> = flagstone_slab::CacheBox<'static, T, Hardware, B>;

/// A back end that the kernel has heaps of.
pub trait BuiltIn: Backend {
    /// The kernel's heap, if this is the back end that was chosen. Otherwise it never starts.
    fn heap() -> &'static Heap<Self>;
    fn spare_heap() -> &'static Heap<Self>;
}

macro_rules! define_heaps {
    ($($backend:ident has $features:tt;)*) => {
        #[allow(non_snake_case, reason = "gdb finds a heap by the name of its back end")]
        struct Heaps { $($backend: Heap<flagstone_slab::$backend>),* }

        /// Each has its boot cache `kmem_cache` and its static nodes inside it.
        #[unsafe(no_mangle)]
        static HEAPS: Heaps = Heaps { $($backend: Heap::new(Hardware)),* };

        $(impl BuiltIn for flagstone_slab::$backend {


            fn heap() -> &'static Heap<Self> {
                &HEAPS.$backend
            }

            fn spare_heap() -> &'static Heap<Self> {
                static SPARE: Heap<flagstone_slab::$backend> = Heap::new(Hardware);
                &SPARE
            }
        })*

        /// `with_backend!(allocator, |B| body)` runs the body with `B` as the allocator's type.
        macro_rules! with_backend {
            ($allocator:expr, |$B:ident| $body:expr) => {
                match $allocator {
                    $($crate::allocator::Allocator::$backend => {
                        type $B = flagstone_slab::$backend;
                        $body
                    })*
                }
            };
        }
        pub(crate) use with_backend;
    };
}
list_allocators!(define_heaps);

/// The name of the image's own allocator. `scripts/image` writes each name here in turn, and so
/// makes every image out of one build.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".image_allocator")]
static IMAGE_ALLOCATOR: [u8; 16] = *b"slab\0\0\0\0\0\0\0\0\0\0\0\0";

/// The allocator of the kernel's heap. Until it is set, the early heap serves.
#[unsafe(no_mangle)]
static CHOSEN_ALLOCATOR: Once<Allocator> = Once::new();

/// That allocator's first heap.
static KERNEL_HEAP: Once<&Heap> = Once::new();

/// The allocator that this image boots unless it is told otherwise.
pub fn image_allocator() -> Option<Allocator> {
    // SAFETY: it is a static. The read is volatile since the compiler must not know the value.
    let name = unsafe { core::ptr::read_volatile(&IMAGE_ALLOCATOR) };
    Allocator::named(CStr::from_bytes_until_nul(&name).ok()?.to_str().ok()?)
}

/// Makes an allocator's heap the kernel's. It must be started before anything is allocated.
pub fn choose(allocator: Allocator) {
    CHOSEN_ALLOCATOR.call_once(|| allocator);
    KERNEL_HEAP.call_once(|| with_backend!(allocator, |B| B::heap().as_any()));
}

pub fn is_chosen() -> bool {
    KERNEL_HEAP.is_completed()
}

pub fn chosen() -> Allocator {
    *CHOSEN_ALLOCATOR.get().expect("the boot has chosen an allocator")
}

/// The kernel's heap.
#[inline(never)]
pub fn heap() -> &'static Heap {
    KERNEL_HEAP.get().expect("the boot has chosen an allocator")
}

/// What is at an address of the heap.
pub fn whatis(address: usize) -> Result<Option<Whatis>, Error> {
    // SAFETY: the monitor and the self-tests ask while the other cores are idle. What still runs
    // there is the tick, which writes to no object, and the reaper, which SLOB does not have.
    unsafe { heap().whatis(address) }
}

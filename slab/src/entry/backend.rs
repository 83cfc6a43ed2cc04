//! How a call gets from the `B` of a heap or a cache to a back end.

use crate::api::error::Error;
use crate::api::platform::Platform;
use crate::backend::contract::{BackendCache, Inspect, Need, Tend};
use crate::backend::setup::{Allocator, Design, Setup};
use crate::heap::bootstrap::Starting;
use crate::heap::state::{AnyCache, AnyHeap};
use crate::raw::memory::{align_up, at};

/// One of the allocators: [`Tuned`](crate::Tuned), [`Slab`](crate::Slab), [`Slub`](crate::Slub),
/// [`Sheaves`](crate::Sheaves) or [`Slob`](crate::Slob); or else [`AnyBackend`]. It cannot be implemented
/// elsewhere, and its workings are private.
#[expect(private_bounds, reason = "that is what keeps them private")]
pub trait Backend: Dispatch {
    /// The allocator's name in lower case, such as `slab`.
    const NAME: &'static str = Self::SPELLING;
}

impl<T: Dispatch> Backend for T {}

/// Whichever allocator a heap has. A program that chooses among several at run time makes a heap of each,
/// and uses them [as heaps of this](crate::Heap::as_any), so that its own code is compiled once. Each
/// allocation and free then costs an indirect call.
pub enum AnyBackend {}

pub(super) const NO_ALLOCATOR: Error = Error::Unsupported("AnyBackend", "allocator to start");

/// Each cache or heap that is shown to these has this back end.
pub(crate) trait Dispatch: Sized + 'static {
    const SPELLING: &'static str;
    const SHARED: Self::Shared;

    /// What a heap has besides its front end.
    type Shared: Sync;
    type BootArea;
    /// What follows a cache's descriptor in memory.
    type Part<P: Platform>: Sync;

    /// The allocator for a heap to start with.
    fn allocator<P: Platform>(shared: &'static Self::Shared) -> Option<Allocator<P>>;

    /// That allocator's [bootstrap](Setup::bootstrap).
    fn bootstrap<P: Platform>(boot: &Starting<P>) -> Result<(), Error>;

    /// What the quiet path calls.
    fn callee<'a, P: Platform>(cache: &'a AnyCache<P>, part: &'a Self::Part<P>) -> &'a (impl BackendCache<P> + ?Sized);

    /// kmalloc's normal cache for a block, if it has one.
    fn kmalloc_cache<P: Platform>(heap: &AnyHeap<P>, need: Need) -> Option<&'static AnyCache<P>>;

    /// An [`Inspector`](crate::heap::state::Inspector). Only a program that comes here links that code.
    fn inspect<P: Platform>(cache: &AnyCache<P>) -> &dyn Inspect<P>;

    /// A [`Tender`](crate::heap::state::Tender), likewise.
    fn tend<P: Platform>(cache: &AnyCache<P>) -> &dyn Tend<P>;
}

/// The back end's part of a cache, which has that back end.
fn part_of<P: Platform, T: Design>(cache: &AnyCache<P>) -> &T::Cache<P> {
    let part = align_up(cache.address() + size_of_val(cache), align_of::<T::Cache<P>>());
    // SAFETY: the cache has this back end, whose part follows the descriptor and lives as long.
    unsafe { &*at(part) }
}

impl<T: Design> Dispatch for T {
    const SPELLING: &'static str = T::KEY;
    const SHARED: T::Shared = T::SHARED;

    type Shared = T::Shared;
    type BootArea = T::BootArea;
    type Part<P: Platform> = T::Cache<P>;

    fn allocator<P: Platform>(shared: &'static T::Shared) -> Option<Allocator<P>> {
        Some(Allocator::of::<T::Cache<P>>(shared))
    }

    fn bootstrap<P: Platform>(boot: &Starting<P>) -> Result<(), Error> {
        T::Cache::<P>::bootstrap(boot)
    }

    #[inline(always)]
    fn callee<'a, P: Platform>(_: &'a AnyCache<P>, part: &'a T::Cache<P>) -> &'a (impl BackendCache<P> + ?Sized) {
        part
    }

    #[inline(always)]
    fn kmalloc_cache<P: Platform>(heap: &AnyHeap<P>, need: Need) -> Option<&'static AnyCache<P>> {
        heap.kmalloc_caches.find(T::Cache::<P>::CLASSES, need, false)
    }

    fn inspect<P: Platform>(cache: &AnyCache<P>) -> &dyn Inspect<P> {
        part_of::<P, T>(cache)
    }

    fn tend<P: Platform>(cache: &AnyCache<P>) -> &dyn Tend<P> {
        part_of::<P, T>(cache)
    }
}

impl Dispatch for AnyBackend {
    const SPELLING: &'static str = "any";
    const SHARED: () = ();

    type Shared = ();
    type BootArea = ();
    type Part<P: Platform> = ();

    fn allocator<P: Platform>((): &()) -> Option<Allocator<P>> {
        None
    }

    fn bootstrap<P: Platform>(_: &Starting<P>) -> Result<(), Error> {
        Err(NO_ALLOCATOR)
    }

    #[inline(always)]
    fn callee<'a, P: Platform>(cache: &'a AnyCache<P>, (): &'a ()) -> &'a (impl BackendCache<P> + ?Sized) {
        cache.backend
    }

    fn kmalloc_cache<P: Platform>(heap: &AnyHeap<P>, need: Need) -> Option<&'static AnyCache<P>> {
        heap.kmalloc_cache(need, false)
    }

    fn inspect<P: Platform>(cache: &AnyCache<P>) -> &dyn Inspect<P> {
        cache.heap.inspector.get().expect("only `as_any` makes a heap with caches one of `AnyBackend`")(cache)
    }

    fn tend<P: Platform>(cache: &AnyCache<P>) -> &dyn Tend<P> {
        Self::inspect(cache)
    }
}

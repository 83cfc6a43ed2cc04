//! Programs that would be unsound, and so must not compile.
//!
//! A box borrows its cache, so the cache cannot go first:
//!
//! ```compile_fail,E0505
//! # use flagstone_slab::*;
//! fn early<P: Platform>(cache: TypedCache<u64, P, Slab>) {
//!     let boxed = cache.alloc(7, AllocFlags::KERNEL).unwrap();
//!     drop(cache);
//!     drop(boxed);
//! }
//! ```
//!
//! Objects are freed on any CPU, so `T` must be `Send`:
//!
//! ```compile_fail,E0277
//! # use flagstone_slab::*;
//! fn not_send<P: Platform>(heap: &'static Heap<P, Slab>) {
//!     TypedCache::<std::rc::Rc<u8>, P, Slab>::new(heap, "rc", CacheFlags::empty());
//! }
//! ```
//!
//! Constructed objects outlive their holders, so they cannot borrow:
//!
//! ```compile_fail,E0521
//! # use flagstone_slab::*;
//! fn borrowed<'a, P: Platform>(heap: &'static Heap<P, Slab>, _: &'a str) {
//!     ConstructedCache::<&'a str, P, Slab>::new(heap, "str", CacheFlags::empty());
//! }
//! ```
//!
//! Nor can a cache be taken for one of a supertype, which would let a short-lived value in:
//!
//! ```compile_fail
//! # use flagstone_slab::*;
//! type Of<T, P> = ConstructedCache<T, P, Slab>;
//! fn shorten<'a, P: Platform>(cache: &'a Of<&'static str, P>) -> &'a Of<&'a str, P> {
//!     cache
//! }
//! ```
//!
//! Nor can a box:
//!
//! ```compile_fail
//! # use flagstone_slab::*;
//! type Of<'c, T, P> = CacheBox<'c, T, P, Slab>;
//! fn shorten<'a, P: Platform>(boxed: Of<'a, &'static str, P>) -> Of<'a, &'a str, P> {
//!     boxed
//! }
//! ```
//!
//! A constructor has nowhere to keep what it captures:
//!
//! ```compile_fail,E0080
//! # use flagstone_slab::*;
//! # static ARENA: Arena = unsafe { Arena::empty() };
//! let start = std::hint::black_box(7u64);
//! ConstructedCache::with_ctor(ARENA.heap().unwrap(), "captures", CacheFlags::empty(), move || start);
//! ```
//!
//! A back end's operations cannot be reached through its bound:
//!
//! ```compile_fail,E0624
//! # use flagstone_slab::*;
//! fn past_the_checks<B: Backend>() {
//!     let _ = B::SHARED;
//! }
//! ```

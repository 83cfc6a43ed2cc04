//! Where a call goes when the fast path in its caller would not do.
//!
//! A cache's options never change, so it is given, once, the functions that were built for just
//! those. Each of them still looks at the hooks, since tracing, injected failures, charges and
//! reserve slabs come and go.

#![deny(unsafe_code)]

use core::panic::Location;
use core::ptr::NonNull;
use core::sync::atomic::{Ordering::Acquire, compiler_fence};

use super::alloc::Allocated;
use super::cache::KmemCache;
use super::free::GivenUp;
use super::sinks::{AnyCheap, Counted, Hardened, HardenedAndZeroed, HookSet, Seen};
use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::site::Caller;
use crate::backend::contract::{Allocate, Backend};
use crate::backend::hooks::{HookWord, Hooks};

type AllocRoute<C> = fn(&C, AllocFlags, Seen, &'static Location) -> Answer;
type FreeRoute<C> = fn(&C, GivenUp, Seen, Caller);

pub(super) struct Routes<P: Platform, B: Backend> {
    /// It takes only [plain](AllocFlags::are_plain) flags.
    pub(super) alloc: AllocRoute<KmemCache<P, B>>,
    pub(super) free: FreeRoute<KmemCache<P, B>>,
}

impl<P: Platform, B: Backend> Routes<P, B> {
    /// Whether hardening checks each object that leaves the CPU's stock. Real systems run hardened,
    /// and such checks cost enough without a call, so they are inlined in the callers of a cache.
    pub(super) const HARDENS_ALLOC: bool = !B::Cache::<P>::FREE_ONLY_HOOKS.contains(Hooks::HARDEN);

    /// Whether a free has to mind its object's node. Nobody can turn that off, so it is inlined too.
    pub(super) const MINDS_NODES: bool = B::Cache::<P>::FREE_ONLY_HOOKS.contains(Hooks::NUMA);

    pub(super) fn for_hooks(hooks: &HookWord) -> Self {
        let alloc: AllocRoute<_> = match hooks.on_alloc() {
            hooks if hooks.on::<P>().is_empty() => KmemCache::alloc_by_refill,
            hooks if Counted::fits::<P>(hooks) => KmemCache::alloc_with::<Counted>,
            hooks if Self::HARDENS_ALLOC && HardenedAndZeroed::fits::<P>(hooks) => {
                KmemCache::alloc_with::<HardenedAndZeroed>
            }
            hooks if AnyCheap::fits::<P>(hooks) => KmemCache::alloc_with_any,
            _ => KmemCache::alloc_with_checks,
        };
        let free: FreeRoute<_> = match hooks.on_free() {
            hooks if hooks.on::<P>().is_empty() => KmemCache::free_by_ladder,
            hooks if Counted::fits::<P>(hooks) => KmemCache::free_with::<Counted>,
            hooks if Hardened::fits::<P>(hooks) => KmemCache::free_with::<Hardened>,
            hooks if AnyCheap::fits::<P>(hooks) => KmemCache::free_with::<AnyCheap>,
            _ => KmemCache::free_with_checks,
        };
        Self { alloc, free }
    }
}

/// An [`Allocated`] whose first register is the pointer or null, which is what most callers want.
#[repr(C)]
pub(super) struct Answer {
    object: Option<NonNull<u8>>,
    if_none: AllocError,
}

impl From<Allocated> for Answer {
    #[inline(always)]
    fn from(result: Allocated) -> Self {
        Self { object: result.ok(), if_none: result.err().unwrap_or(AllocError::OutOfMemory) }
    }
}

impl From<Answer> for Allocated {
    #[inline(always)]
    fn from(answer: Answer) -> Self {
        answer.object.ok_or(answer.if_none)
    }
}

/// No instruction, but the call before it is not a function's last act. With frame pointers on, a
/// function does without a frame on its fast path only if all its other paths meet in one such call.
#[inline(always)]
pub(super) fn no_tail_call() {
    compiler_fence(Acquire);
}

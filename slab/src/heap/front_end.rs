//! The one way up: what back ends, and the files before this, may ask of the whole heap.

use core::alloc::Layout;

use super::reports::Audience;
use super::request::Request;
use super::state::{AnyCache, AnyHeap};
use crate::api::error::AllocError;
use crate::api::flags::{AllocFlags, Extras};
use crate::api::platform::{Platform, keeps};
use crate::api::site::Origin;
use crate::backend::context::{Context, FrontEnd};
use crate::raw::machine::Machine;
use crate::raw::own_block::OwnBlock;
use crate::raw::slot::OwnRow;

impl<P: Platform> FrontEnd<P> for AnyHeap<P> {
    fn machine(&self) -> &Machine<P> {
        &self.machine
    }

    fn alloc_own(&self, layout: Layout, flags: AllocFlags, node: Option<usize>) -> Result<OwnBlock, AllocError> {
        let block = self.serve_block(&Request::own(layout.into(), flags, node))?;
        // SAFETY: the block is new, and kmalloc honours a layout.
        unsafe { OwnBlock::claim(block.addr().get(), layout.size()) }.ok_or(AllocError::OutOfMemory)
    }

    fn free_own(&self, block: OwnBlock) {
        // SAFETY: by the invariant of `OwnBlock` it is a live block, which is given up here.
        unsafe { self.take_block_back(block.into_address(), Origin::Heap) };
    }

    fn ask_cache_for_pages(&self, cache: usize, pages: usize) {
        self.cache_at(cache).inspect(|cache| cache.give_up_spare(Some(pages)));
    }

    fn memory_is_short(&self) {
        self.listed_caches().for_each(|cache| cache.give_up_spare(None));
    }

    fn paint_guards(&self, cx: Context<P>, slots: &mut OwnRow, room: usize) {
        if keeps::<P>(Extras::DEBUGGING) {
            AnyCache::of(cx).checker.each_own::<P>(slots, room, |object| object.prepare());
        }
    }

    fn check_guards(&self, cx: Context<P>, slots: &mut OwnRow) {
        if keeps::<P>(Extras::DEBUGGING) {
            let cache = AnyCache::of(cx);
            cache.checker.each_own::<P>(slots, cx.object_size(), |object| {
                if let Some(finding) = object.validate() {
                    self.report(cache.write_up(finding, Origin::Heap), Audience::Observer);
                }
            });
        }
    }
}

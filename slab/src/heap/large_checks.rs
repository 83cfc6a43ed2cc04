//! The checks on a large block, in a heap that checks everything: its layout, and a red zone in its slack.

use super::large_blocks::LargeBlock;
use super::reports::Audience;
use super::state::AnyHeap;
use crate::api::flags::CacheFlags;
use crate::api::platform::Platform;
use crate::api::report::{Asked, BugKind, Report};
use crate::api::site::Origin;
use crate::api::spec::Name;
use crate::backend::hooks::Hooks;
use crate::debug::finding::Finding;
use crate::debug::header::{Call, Header, PackedOrigin};
use crate::debug::surround::Surround;
use crate::raw::page::View;

impl<P: Platform> AnyHeap<P> {
    #[inline]
    pub(super) fn checks_large_blocks(&self) -> bool {
        self.own_hooks().contains(Hooks::CHECKED)
    }

    /// What was asked for a block, if that is known.
    pub(super) fn asked_of_large(&self, block: &LargeBlock) -> Option<Asked> {
        self.checks_large_blocks().then(|| block.asked(&self.machine)).flatten()
    }

    /// Where a block's red zone starts, if it has one.
    fn red_zone_of(&self, block: &LargeBlock) -> Option<Asked> {
        self.asked_of_large(block).filter(|_| self.config().debug.contains(CacheFlags::RED_ZONE))
    }

    /// How many bytes of a block its holder may use.
    #[inline]
    pub(super) fn usable_of_large(&self, block: &LargeBlock) -> usize {
        self.red_zone_of(block).map_or(block.size::<P>(), |asked| asked.size)
    }

    /// Records what has been asked for a checked block, and paints the rest.
    ///
    /// # Safety
    /// The block is a live one that is the caller's alone and has that size, and nothing is recorded for it.
    #[inline(never)]
    pub(super) unsafe fn start_checking(&self, block: &LargeBlock, asked: Asked) {
        if self.config().debug.contains(CacheFlags::RED_ZONE) {
            // SAFETY: the block is ours, and with nothing recorded `validate` leaves it alone.
            unsafe { Surround::new(block.range::<P>(), block.first_slot(), asked.size) }.paint();
        }
        self.large.replace_asked(&self.machine, block, Some(asked));
    }

    /// Undoes that, for a block that is to be freed or resized, and reports any damage. Returns what was recorded.
    ///
    /// # Safety
    /// The block is a live, checked one that is the caller's alone.
    #[inline(never)]
    pub(super) unsafe fn stop_checking(&self, block: &'static LargeBlock, origin: Origin) -> Option<Asked> {
        let red_zone = self.red_zone_of(block);
        let asked = self.large.replace_asked(&self.machine, block, None);
        // SAFETY: the block is ours, and with nothing recorded `validate` leaves it alone.
        if let Some(finding) = red_zone.and_then(|asked| unsafe { Self::examine(block, asked) }) {
            self.report(self.write_up_large(finding, self.site_of_large(block), origin), Audience::Observer);
        }
        asked
    }

    /// # Safety
    /// The block stays, has a red zone after what was `asked`, and nobody else looks at that meanwhile.
    unsafe fn examine(block: &LargeBlock, asked: Asked) -> Option<Finding> {
        // SAFETY: the conditions are the same.
        let surround = unsafe { Surround::new(block.range::<P>(), block.first_slot(), asked.size) };
        surround.examine(Header::of_live(asked, 0, Call::default()))
    }

    fn site_of_large(&self, block: &'static LargeBlock) -> PackedOrigin {
        let mut site = PackedOrigin::default();
        self.large.each_site(&self.machine, Some(block), |_, origin, _| site = origin);
        site
    }

    fn write_up_large(&self, finding: Finding, allocated: PackedOrigin, origin: Origin) -> Report {
        let observer = self.config().observer;
        Report { large_site: allocated.site(observer), ..finding.into_report(Name::kmalloc(), origin, observer) }
    }

    /// A report about a block that is itself sound.
    pub(super) fn misuse_of_large(&self, block: &'static LargeBlock, kind: BugKind, origin: Origin) -> Report {
        let large_site = self.site_of_large(block).site(self.config().observer);
        Report { large_site, ..self.bug_in(Name::kmalloc(), kind, block.first_slot(), origin) }
    }

    /// Reports each block whose red zone is damaged, and returns how many there were. A report is made with no
    /// lock held, so the walk starts again after each.
    pub(crate) fn validate_large(&self) -> usize {
        let next = || {
            let mut found = None;
            self.large.each_site(&self.machine, None, |block, site, _| {
                if let (None, Some(asked)) = (&found, self.red_zone_of(block)) {
                    // SAFETY: the list's lock keeps the block, and its holder takes that before it looks.
                    found = unsafe { Self::examine(block, asked) }.map(|finding| (finding, site));
                }
            });
            let (finding, site) = found?;
            self.report(self.write_up_large(finding, site, Origin::Heap), Audience::CallerToo);
            Some(())
        };
        core::iter::from_fn(next).count()
    }
}

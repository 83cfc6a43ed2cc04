//! Charging objects to groups.
//!
//! A page in which charged slots start has a table from kmalloc: a count, then a group for each
//! place where a slot can start. The table goes with its last charge.

use core::alloc::Layout;
use core::convert::Infallible;
use core::ops::Range;
use core::slice;
use core::sync::atomic::AtomicUsize;

use super::state::AnyCache;
use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::group::Group;
use crate::api::platform::Platform;
use crate::raw::cell::{Link, PlainAccess};
use crate::raw::memory::at;
use crate::raw::own_block::OwnBlock;
use crate::raw::page::{View, page_view};
use crate::raw::slot::{Slot, SlotRef};

page_view! {
    /// The descriptor of any page of a slab. Its charges are the address of its table, or 0.
    ChargedPage { half, word }
}

// SAFETY: only the charges are written, and only in the page that a slot starts in.
unsafe impl View for ChargedPage {
    type Permit = Infallible;
}

/// One slot's place in the accounts.
///
/// Invariant: `table` is the charges of the page that the slot starts in. While the lock of the
/// heap's charges is held, it is 0 or the address of a table from `new_table`.
struct Account {
    table: &'static AtomicUsize,
    block: Range<usize>,
    index: usize,
}

impl<P: Platform> AnyCache<P> {
    /// How many slots can start in a page.
    fn places(&self) -> usize {
        P::PAGE_SIZE.div_ceil(self.backend.spacing())
    }

    fn account_of(&self, slot: SlotRef) -> Account {
        let block = self.backend.extent(self.context(), slot).block;
        let index = block.start % P::PAGE_SIZE / self.backend.spacing();
        Account { table: &self.heap.machine.page_of(slot).view::<ChargedPage>().charges, block, index }
    }

    /// Makes `payer` the slot's group, and returns the one that it had. A page that has no table
    /// takes the `spare`, and one that no longer needs its own leaves it there.
    fn exchange_payer(
        &self,
        account: &Account,
        payer: Option<&'static Group>,
        spare: &mut Option<OwnBlock>,
    ) -> Result<Option<&'static Group>, ()> {
        self.heap.machine.locked(&self.heap.charges, |()| {
            let is_new = account.table.get() == 0;
            if is_new {
                account.table.set(spare.take().ok_or(())?.into_address());
            }
            let table = account.table.get();
            // SAFETY: by the invariant, the table is a count and a link for each place.
            let (count, payers) = unsafe {
                (&*at::<AtomicUsize>(table), slice::from_raw_parts(at::<Link<Group>>(table).add(1), self.places()))
            };
            if is_new {
                count.set(0);
                payers.iter().for_each(|payer| payer.set(None));
            }
            let before = payers[account.index].get();
            payers[account.index].set(payer);
            count.set(count.get() + usize::from(payer.is_some()) - usize::from(before.is_some()));
            if count.get() == 0 {
                account.table.set(0);
                // SAFETY: the table is from kmalloc, and nothing leads to it any more.
                *spare = unsafe { OwnBlock::claim(table, (1 + self.places()) * size_of::<usize>()) };
            }
            Ok(before)
        })
    }

    /// Charges a slot to the current group, if there is one.
    #[cold]
    pub(super) fn charge(&self, slot: &Slot, flags: AllocFlags) -> Result<(), AllocError> {
        let Some(group) = self.heap.machine.platform.current_group() else { return Ok(()) };
        let account = self.account_of(slot.borrow());
        group.charge(account.block.len())?;
        let mut spare = None;
        while self.exchange_payer(&account, Some(group), &mut spare).is_err() {
            spare = Some(self.new_table(flags).inspect_err(|_| group.uncharge(account.block.len()))?);
        }
        self.owner.hooks.add_reserve_or_charged();
        spare.into_iter().for_each(|table| self.owner.heap.free_own(table));
        Ok(())
    }

    fn new_table(&self, flags: AllocFlags) -> Result<OwnBlock, AllocError> {
        let layout = Layout::array::<usize>(1 + self.places()).map_err(|_| AllocError::TooLarge)?;
        self.owner.heap.alloc_own(layout, flags, None)
    }

    /// Takes a slot off its group's account, if it is on one.
    pub(super) fn uncharge(&self, slot: SlotRef) {
        let account = self.account_of(slot);
        let mut unused = None;
        if account.table.get() != 0
            && let Ok(Some(group)) = self.exchange_payer(&account, None, &mut unused)
        {
            self.owner.hooks.remove_reserve_or_charged();
            group.uncharge(account.block.len());
        }
        unused.into_iter().for_each(|table| self.owner.heap.free_own(table));
    }
}

//! Free objects of any of a cache's slabs, on one list. It costs no memory, however long it is.

use core::iter;

use super::LinkedSlabs;
use crate::api::platform::Platform;
use crate::backend::context::Context;
use crate::backend::contract::Fault;
use crate::backend::hooks::Hooks;
use crate::raw::slot::{Room, Slots};

/// Their slabs count the objects as in use.
///
/// Invariant: `len` slots that are the chain's are linked from `head` on.
#[derive(Default)]
pub(crate) struct Chain {
    head: usize,
    len: usize,
}

impl Chain {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    /// Puts slots at the head of a chain, so that the last of them comes first.
    #[inline(always)]
    pub(crate) fn add_to_chain(&self, cx: Context<P>, chain: &mut Chain, slots: Slots) {
        let linker = self.linker(cx);
        let mut head = chain.head;
        chain.len += slots.len();
        slots.for_each_unrolled(|slot| head = linker.push(slot, head));
        chain.head = head;
    }

    /// Fills `room` from the head of a chain, so that the slot which was added last is used first.
    /// A hardened cache looks at each link, and gives up the rest of the chain if one is bad.
    #[inline(always)]
    pub(crate) fn take_from_chain(&self, cx: Context<P>, chain: &mut Chain, room: &mut Room) {
        let linker = self.linker(cx);
        let mut count = room.left().min(chain.len);
        let mut left = chain.len - count;
        if cx.has(Hooks::HARDEN) {
            let (sound, last) = (1..).zip(self.chained(cx, chain).take(count + 1)).last().unwrap_or((0, 0));
            if sound < chain.len.min(count + 1) {
                cx.damaged_list(last + self.geometry.offset);
                count = sound;
                left = 0;
            }
        }
        let mut head = chain.head;
        room.fill_backwards(count, || {
            // SAFETY: by the invariant so many slots are the chain's, which gives each up as it is taken.
            let (slot, next) = unsafe { linker.pop(head) };
            head = next;
            slot
        });
        *chain = Chain { head, len: left };
    }

    /// The slots of a chain, for as long as its links lead to slots of this cache.
    pub(crate) fn chained(&self, cx: Context<P>, chain: &Chain) -> impl Iterator<Item = usize> {
        let sound = move |slot: usize| {
            let _glance = cx.machine().glance();
            let slab = cx.machine().try_slab_of(slot).filter(|slab| slab.is_owned_by(cx.owner()))?;
            self.has_slot(slab, slot).then_some(slot)
        };
        let first = Some(chain.head).filter(|_| chain.len > 0);
        let mut unread = chain.len;
        iter::successors(first, move |&slot| {
            unread -= 1;
            // SAFETY: the slot is the chain's, from which nobody takes while it is borrowed.
            (unread > 0).then(|| unsafe { self.linker(cx).read(slot) }).and_then(sound)
        })
    }

    pub(crate) fn check_chain(&self, cx: Context<P>, chain: &Chain) -> Result<(), Fault> {
        let (sound, last) = (1..).zip(self.chained(cx, chain)).last().unwrap_or((0, 0));
        let fault = Fault { address: last + self.geometry.offset, what: "a free object's link is bad" };
        if sound == chain.len { Ok(()) } else { Err(fault) }
    }
}

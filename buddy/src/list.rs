//! A ring of free blocks, threaded through their first descriptors.

use core::{iter, ptr};

use crate::Page;

/// A block's neighbours in its ring. A block that is alone is its own neighbour.
#[derive(Clone, Copy)]
pub(crate) struct Links {
    next: *const Page,
    prev: *const Page,
}

/// Where a block joins a list. Requests take from the head.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Head,
    Tail,
}

/// The tail is the block before the head, so a list is one word. A zone has 33, and each CPU 12 for
/// each zone.
///
/// Invariant: the list has the sole use of the links of the blocks on it, and they form a ring.
#[doc(alias = "list_head")]
pub(crate) struct List {
    head: Option<&'static Page>,
}

impl List {
    pub(crate) const EMPTY: Self = Self { head: None };

    #[inline]
    pub(crate) fn head(&self) -> Option<&'static Page> {
        self.head
    }

    #[inline]
    pub(crate) fn tail(&self) -> Option<&'static Page> {
        // SAFETY: by the invariant, the head's link leads to a block of the list.
        self.head.map(|head| unsafe { &*(*head.links()).prev })
    }

    /// The blocks, from the head to the tail.
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &'static Page> {
        iter::successors(self.head, |block| {
            // SAFETY: the block is on this list, which cannot change while it is borrowed.
            let next = unsafe { &*(*block.links()).next };
            self.head.filter(|&head| !ptr::eq(head, next)).and(Some(next))
        })
    }

    /// # Safety
    /// The block is on no list, and nobody uses its payload.
    #[inline]
    pub(crate) unsafe fn push(&mut self, block: &'static Page, end: End) {
        // SAFETY: the caller hands over the block's links, and the others are the list's.
        unsafe {
            let Some(head) = self.head else {
                block.links().write(Links { next: block, prev: block });
                self.head = Some(block);
                return;
            };
            let tail = (*head.links()).prev;
            block.links().write(Links { next: head, prev: tail });
            (*(*tail).links()).next = block;
            (*head.links()).prev = block;
        }
        if end == End::Head {
            self.head = Some(block);
        }
    }

    /// # Safety
    /// The block is on this list.
    #[inline]
    pub(crate) unsafe fn remove(&mut self, block: &Page) {
        // SAFETY: the block and its neighbours are on this list.
        unsafe {
            let Links { next, prev } = block.links().read();
            if ptr::eq(next, block) {
                self.head = None;
                return;
            }
            if self.head.is_some_and(|head| ptr::eq(head, block)) {
                self.head = Some(&*next);
            }
            (*(*prev).links()).next = next;
            (*(*next).links()).prev = prev;
        }
    }

    /// Turns the ring, so that its first `blocks` blocks become its last. One with no more than that
    /// stays as it is.
    pub(crate) fn turn(&mut self, blocks: usize) {
        let new_head = self.iter().nth(blocks);
        self.head = new_head.or(self.head);
    }

    /// Checks the links, and each block with `check`. Returns the length.
    pub(crate) fn validate(&self, check: impl Fn(&Page) -> Result<(), &'static str>) -> Result<usize, &'static str> {
        let Some(head) = self.head else { return Ok(0) };
        let (mut block, mut len) = (head, 1);
        // A walk that came to any block but the head a second time would fail the test of its link back.
        loop {
            check(block)?;
            // SAFETY: the block is on this list.
            let next = unsafe { (*block.links()).next.as_ref() }.ok_or("a list is broken off")?;
            // SAFETY: so is the next.
            if !ptr::eq(unsafe { (*next.links()).prev }, block) {
                return Err("a link back does not match the link forward");
            }
            if ptr::eq(next, head) {
                return Ok(len);
            }
            (block, len) = (next, len + 1);
        }
    }
}

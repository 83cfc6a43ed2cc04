//! A doubly linked list of free pages, threaded through their descriptors.

use crate::Page;

type Link = Option<&'static Page>;

#[derive(Clone, Copy)]
pub(crate) struct Links {
    next: Link,
    prev: Link,
}

/// Invariant: the list has the sole use of the links of the pages on it.
pub(crate) struct List {
    head: Link,
    len: usize,
}

impl List {
    pub(crate) const EMPTY: Self = Self { head: None, len: 0 };

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Page> {
        // SAFETY: the page is on this list, which cannot change while it is borrowed.
        core::iter::successors(self.head, |page| unsafe { (*page.links()).next })
    }

    /// # Safety
    /// The page is on no list, and nobody uses its payload.
    #[inline]
    pub(crate) unsafe fn push_front(&mut self, page: &'static Page) {
        // SAFETY: the caller hands over the page's links, and the head's are the list's.
        unsafe {
            page.links().write(Links { next: self.head, prev: None });
            if let Some(head) = self.head {
                (*head.links()).prev = Some(page);
            }
        }
        self.head = Some(page);
        self.len += 1;
    }

    /// # Safety
    /// The page is on this list.
    #[inline]
    pub(crate) unsafe fn remove(&mut self, page: &Page) {
        // SAFETY: the page and its neighbours are on this list.
        unsafe {
            let Links { next, prev } = page.links().read();
            match prev {
                Some(prev) => (*prev.links()).next = next,
                None => self.head = next,
            }
            if let Some(next) = next {
                (*next.links()).prev = prev;
            }
        }
        self.len -= 1;
    }

    #[inline]
    pub(crate) fn pop_front(&mut self) -> Link {
        // SAFETY: the head is on this list.
        self.head.inspect(|page| unsafe { self.remove(page) })
    }

    /// Checks the links and the length, and each page with `check`.
    pub(crate) fn validate(&self, check: impl Fn(&Page) -> Result<(), &'static str>) -> Result<(), &'static str> {
        let address = |link: Link| link.map(core::ptr::from_ref);
        let (mut before, mut at) = (None, self.head);
        for _ in 0..self.len {
            let page = at.ok_or("a list is shorter than its count")?;
            check(page)?;
            // SAFETY: the page is on this list.
            let links = unsafe { page.links().read() };
            if address(links.prev) != address(before) {
                return Err("a link back does not match the link forward");
            }
            (before, at) = (at, links.next);
        }
        if at.is_some() {
            return Err("a list does not end where its count says");
        }
        Ok(())
    }
}

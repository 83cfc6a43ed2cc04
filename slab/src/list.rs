//! A doubly linked list of slabs, threaded through their page descriptors.

use core::iter;

use crate::page::Page;

/// No page points back at the list, so it can be moved. A page is on one list at a time.
pub(crate) struct List {
    head: Option<&'static Page>,
    tail: Option<&'static Page>,
    len: usize,
}

impl List {
    pub(crate) const EMPTY: Self = Self { head: None, tail: None, len: 0 };

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(crate) fn first(&self) -> Option<&'static Page> {
        self.head
    }

    #[inline(always)]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &'static Page> {
        let mut next = self.head;
        iter::from_fn(move || next.inspect(|page| next = page.next.get()))
    }

    #[inline(always)]
    pub(crate) fn push_front(&mut self, page: &'static Page) {
        page.prev.set(None);
        page.next.set(self.head);
        match self.head.replace(page) {
            Some(head) => head.prev.set(Some(page)),
            None => self.tail = Some(page),
        }
        self.len += 1;
    }

    #[inline(always)]
    pub(crate) fn push_back(&mut self, page: &'static Page) {
        page.next.set(None);
        page.prev.set(self.tail);
        match self.tail.replace(page) {
            Some(tail) => tail.next.set(Some(page)),
            None => self.head = Some(page),
        }
        self.len += 1;
    }

    /// Unlinks a page that is on this list.
    #[inline(always)]
    pub(crate) fn remove(&mut self, page: &Page) {
        let (prev, next) = (page.prev.get(), page.next.get());
        match prev {
            Some(prev) => prev.next.set(next),
            None => self.head = next,
        }
        match next {
            Some(next) => next.prev.set(prev),
            None => self.tail = prev,
        }
        self.len -= 1;
    }

    #[inline(always)]
    pub(crate) fn pop_front(&mut self) -> Option<&'static Page> {
        self.head.inspect(|page| self.remove(page))
    }

    #[inline(always)]
    pub(crate) fn pop_back(&mut self) -> Option<&'static Page> {
        self.tail.inspect(|page| self.remove(page))
    }

    /// Makes a page of this list its first, by moving those before it to the back.
    #[inline(always)]
    pub(crate) fn rotate_to(&mut self, page: &'static Page) {
        if let (Some(last), Some(head), Some(tail)) = (page.prev.get(), self.head, self.tail) {
            tail.next.set(Some(head));
            head.prev.set(Some(tail));
            last.next.set(None);
            page.prev.set(None);
            (self.head, self.tail) = (Some(page), Some(last));
        }
    }

    /// Whether the links forward, the links back and the count agree.
    pub(crate) fn is_sound(&self) -> bool {
        let (mut before, mut seen) = (None, 0);
        for page in self.iter().take(self.len + 1) {
            if page.prev.get() != before {
                return false;
            }
            (before, seen) = (Some(page), seen + 1);
        }
        seen == self.len && before == self.tail
    }
}

/// Empty slabs that have left their lists under a lock, to be released once that is dropped.
#[derive(Default)]
pub(crate) struct Doomed(Option<&'static Page>);

impl Doomed {
    #[inline(always)]
    pub(crate) fn push(&mut self, slab: &'static Page) {
        slab.next.set(self.0.replace(slab));
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self) -> Option<&'static Page> {
        self.0.inspect(|slab| self.0 = slab.next.get())
    }
}

//! Lists that are threaded through their members, and so need no memory.

use core::iter;
use core::ops::Deref;
use core::ptr;

use super::cell::Link;

/// What a member of a list has inside it.
#[repr(C)]
pub(crate) struct Links<T> {
    next: Link<T>,
    prev: Link<T>,
}

impl<T> Default for Links<T> {
    fn default() -> Self {
        Self { next: Link::none(), prev: Link::none() }
    }
}

/// Something that can be on one list at a time.
pub(crate) trait Linked: Sized + Sync + 'static {
    fn links(&self) -> &Links<Self>;

    /// This member and those after it, on whichever list it is. Each one's successor is read
    /// before it is given.
    #[inline(always)]
    fn and_later(&'static self) -> impl Iterator<Item = &'static Self> {
        iter::successors(Some(self), |member| member.next())
    }

    #[inline(always)]
    fn next(&self) -> Option<&'static Self> {
        self.links().next.get()
    }

    /// Whether it is the first of the [`List`] that it is on.
    #[inline(always)]
    fn is_first(&self) -> bool {
        self.links().prev.get().is_none()
    }
}

/// The right to put something on a list.
///
/// Invariant: it is on none, and there is no other `Unlisted` for it.
pub(crate) struct Unlisted<T: 'static>(pub(super) &'static T);

impl<T> Unlisted<T> {
    /// # Safety
    /// The invariant holds.
    #[inline(always)]
    pub(crate) unsafe fn claim(member: &'static T) -> Self {
        Self(member)
    }

    /// A reference that outlives this.
    #[inline(always)]
    pub(crate) fn get(&self) -> &'static T {
        self.0
    }
}

impl<T> Deref for Unlisted<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        self.0
    }
}

/// One end of a list.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Front,
    Back,
}

/// A doubly linked list. No member points back at it, so it can be moved.
pub(crate) struct List<T: 'static> {
    head: Option<&'static T>,
    tail: Option<&'static T>,
    len: usize,
}

impl<T> List<T> {
    pub(crate) const EMPTY: Self = Self { head: None, tail: None, len: 0 };
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl<T: Linked> List<T> {
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(crate) fn first(&self) -> Option<&'static T> {
        self.head
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &'static T> + use<T> {
        iter::successors(self.head, |member| member.next())
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, end: End, member: Unlisted<T>) {
        match end {
            End::Front => self.push_front(member),
            End::Back => self.push_back(member),
        }
    }

    #[inline(always)]
    pub(crate) fn push_front(&mut self, Unlisted(member): Unlisted<T>) {
        member.links().prev.set(None);
        member.links().next.set(self.head);
        match self.head.replace(member) {
            Some(head) => head.links().prev.set(Some(member)),
            None => self.tail = Some(member),
        }
        self.len += 1;
    }

    #[inline(always)]
    pub(crate) fn push_back(&mut self, Unlisted(member): Unlisted<T>) {
        member.links().next.set(None);
        member.links().prev.set(self.tail);
        match self.tail.replace(member) {
            Some(tail) => tail.links().next.set(Some(member)),
            None => self.head = Some(member),
        }
        self.len += 1;
    }

    /// # Safety
    /// The member is on this list.
    #[inline(always)]
    pub(crate) unsafe fn remove(&mut self, member: &'static T) -> Unlisted<T> {
        let prev = member.links().prev.get();
        let next = member.next();
        match prev {
            Some(prev) => prev.links().next.set(next),
            None => self.head = next,
        }
        match next {
            Some(next) => next.links().prev.set(prev),
            None => self.tail = prev,
        }
        self.len -= 1;
        Unlisted(member)
    }

    #[inline(always)]
    pub(crate) fn pop_front(&mut self) -> Option<Unlisted<T>> {
        let first = self.head?;
        self.head = first.next();
        match self.head {
            Some(next) => next.links().prev.set(None),
            None => self.tail = None,
        }
        self.len -= 1;
        Some(Unlisted(first))
    }

    #[inline(always)]
    pub(crate) fn pop_back(&mut self) -> Option<Unlisted<T>> {
        let last = self.tail?;
        self.tail = last.links().prev.get();
        match self.tail {
            Some(prev) => prev.links().next.set(None),
            None => self.head = None,
        }
        self.len -= 1;
        Some(Unlisted(last))
    }

    /// Makes a member the first, by moving those before it to the back.
    ///
    /// # Safety
    /// The member is on this list.
    #[inline(always)]
    pub(crate) unsafe fn rotate_to(&mut self, member: &'static T) {
        if let (Some(last), Some(head), Some(tail)) = (member.links().prev.get(), self.head, self.tail) {
            tail.links().next.set(Some(head));
            head.links().prev.set(Some(tail));
            last.links().next.set(None);
            member.links().prev.set(None);
            self.head = Some(member);
            self.tail = Some(last);
        }
    }

    /// Whether the links forward, the links back and the count agree.
    pub(crate) fn is_sound(&self) -> bool {
        let address = |member: Option<&T>| member.map(ptr::from_ref);
        let mut before = None;
        let mut seen = 0;
        for member in self.iter().take(self.len + 1) {
            if address(member.links().prev.get()) != address(before) {
                return false;
            }
            before = Some(member);
            seen += 1;
        }
        seen == self.len && address(before) == address(self.tail)
    }
}

/// A singly linked list, last in and first out.
pub(crate) struct Stack<T>(Option<&'static T>)
where
    T: 'static;

impl<T> Default for Stack<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Linked> Stack<T> {
    #[inline(always)]
    pub(crate) fn push(&mut self, Unlisted(member): Unlisted<T>) {
        member.links().next.set(self.0.replace(member));
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self) -> Option<Unlisted<T>> {
        let top = self.0?;
        self.0 = top.next();
        Some(Unlisted(top))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &'static T> + use<T> {
        iter::successors(self.0, |member| member.next())
    }
}

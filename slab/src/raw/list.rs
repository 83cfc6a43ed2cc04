//! Lists that are threaded through their members, and so need no memory.

use core::iter;
use core::marker::PhantomData;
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
}

/// A member that stays where it is for `'a`: on its list, or with the holder of its [`Unlisted`].
///
/// Invariant: that list or that `Unlisted` is borrowed for so long, or nobody else can change it.
pub(crate) struct Held<'a, T: 'static>(&'static T, PhantomData<&'a List<T>>);

impl<T> Clone for Held<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Held<'_, T> {}

impl<T> Held<'_, T> {
    /// # Safety
    /// The invariant holds.
    #[inline]
    pub(crate) unsafe fn claim(member: &'static T) -> Self {
        Self(member, PhantomData)
    }

    /// A reference that outlives this.
    #[inline]
    pub(crate) fn get(self) -> &'static T {
        self.0
    }
}

impl<T> Deref for Held<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0
    }
}

/// A member that is [`Held`] on a list, and so has links that can be followed.
pub(crate) struct Listed<'a, T: 'static>(Held<'a, T>);

impl<T> Clone for Listed<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Listed<'_, T> {}

impl<'a, T: Linked> Listed<'a, T> {
    /// # Safety
    /// The member is on a list that nobody changes for `'a`.
    #[inline]
    pub(crate) unsafe fn claim(member: &'static T) -> Self {
        Self(Held(member, PhantomData))
    }

    #[inline]
    pub(crate) fn held(self) -> Held<'a, T> {
        self.0
    }

    /// A reference that outlives this.
    #[inline]
    pub(crate) fn get(self) -> &'static T {
        self.0.0
    }

    #[inline]
    pub(crate) fn next(self) -> Option<Self> {
        self.links().next.get().map(|next| Self(Held(next, PhantomData)))
    }

    /// This member and those after it.
    #[inline]
    pub(crate) fn and_later(self) -> impl Iterator<Item = Self> {
        iter::successors(Some(self), |member| member.next())
    }

    /// Whether it is the first of a [`List`].
    #[inline]
    pub(crate) fn is_first(self) -> bool {
        self.links().prev.get().is_none()
    }
}

impl<T> Deref for Listed<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// The right to put something on a list.
///
/// Invariant: it is on none, and there is no other `Unlisted` for it.
pub(crate) struct Unlisted<T: 'static>(pub(super) &'static T);

impl<T> Unlisted<T> {
    /// # Safety
    /// The invariant holds.
    #[inline]
    pub(crate) unsafe fn claim(member: &'static T) -> Self {
        Self(member)
    }

    /// A reference that outlives this.
    #[inline]
    pub(crate) fn get(&self) -> &'static T {
        self.0
    }

    #[inline]
    pub(crate) fn held(&self) -> Held<'_, T> {
        Held(self.0, PhantomData)
    }
}

impl<T> Deref for Unlisted<T> {
    type Target = T;

    #[inline]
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
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<Listed<'_, T>> {
        self.head.map(|head| Listed(Held(head, PhantomData)))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Listed<'_, T>> {
        iter::successors(self.first(), |member| member.next())
    }

    #[inline]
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
        let next = member.links().next.get();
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
        self.head = first.links().next.get();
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
            before = Some(member.get());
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
    #[inline]
    pub(crate) fn push(&mut self, Unlisted(member): Unlisted<T>) {
        member.links().next.set(self.0.replace(member));
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Unlisted<T>> {
        let top = self.0?;
        self.0 = top.links().next.get();
        Some(Unlisted(top))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Listed<'_, T>> {
        iter::successors(self.0.map(|top| Listed(Held(top, PhantomData))), |member| member.next())
    }
}

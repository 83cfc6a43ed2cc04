//! Finding things by a hash, with no memory but what is inside them.
//!
//! It is a digital search tree: from the root, each bit of a hash in turn says which child to go
//! to, and a new node goes in the first empty place on its way. So all nodes of one hash lie on one
//! path, which is about log₂ *n* long, and there is nothing to balance.

use core::sync::atomic::AtomicUsize;
use core::{iter, ptr};

use super::cell::{Link, PlainAccess};
use super::random::mix;

/// What a `T` has inside it for each index that it can be in.
pub(crate) struct IndexNode<T> {
    hash: AtomicUsize,
    item: Link<T>,
    children: [Link<Self>; 2],
}

impl<T> Default for IndexNode<T> {
    fn default() -> Self {
        Self { hash: AtomicUsize::new(0), item: Link::none(), children: Default::default() }
    }
}

pub(crate) struct Index<T>(Link<IndexNode<T>>);

impl<T> Index<T> {
    pub(crate) const fn new() -> Self {
        Self(Link::none())
    }
}

impl<T: Sync + 'static> Index<T> {
    /// The links on the way of a hash, of which the last is empty.
    fn path(&self, mut hash: usize) -> impl Iterator<Item = &Link<IndexNode<T>>> {
        iter::successors(Some(&self.0), move |link| {
            hash = hash.rotate_left(1);
            Some(&link.get()?.children[hash % 2])
        })
    }

    /// The items that were inserted under this key.
    pub(crate) fn find(&self, key: u64) -> impl Iterator<Item = &'static T> {
        let hash = mix(key) as usize;
        let nodes = self.path(hash).filter_map(Link::get);
        nodes.filter(move |node| node.hash.get() == hash).filter_map(|node| node.item.get())
    }

    /// Adds an item by a node that is in no index.
    pub(crate) fn insert(&mut self, key: u64, node: &'static IndexNode<T>, item: &'static T) {
        node.hash.set(mix(key) as usize);
        node.item.set(Some(item));
        node.children.iter().for_each(|child| child.set(None));
        self.path(node.hash.get()).last().inspect(|empty| empty.set(Some(node)));
    }

    /// Takes a node out if it is in, and then returns its item. Any leaf below it can take its place.
    pub(crate) fn remove(&mut self, node: &IndexNode<T>) -> Option<&'static T> {
        let leads_to_node = |link: &&Link<_>| link.get().is_some_and(|other| ptr::eq(other, node));
        let link = self.path(node.hash.get()).find(leads_to_node)?;
        let downward =
            iter::successors(Some(link), |link| link.get()?.children.iter().find(|child| child.get().is_some()));
        let to_leaf = downward.last().unwrap_or(link);
        let leaf = to_leaf.get();
        to_leaf.set(None);
        if let Some(leaf) = leaf.filter(|&leaf| !ptr::eq(leaf, node)) {
            iter::zip(&leaf.children, &node.children).for_each(|(ours, theirs)| ours.set(theirs.get()));
            link.set(Some(leaf));
        }
        node.item.get()
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::vec::Vec;

    use super::*;

    #[test]
    fn items_are_found_on_short_paths_while_others_come_and_go() {
        let items = Vec::from_iter((0..5000u64).map(|n| (n, IndexNode::default()))).leak();
        let mut index = Index::new();
        items.iter().for_each(|(n, node)| index.insert(n / 2, node, n));
        items
            .iter()
            .step_by(3)
            .for_each(|(n, node)| assert_eq!([index.remove(node), index.remove(node)], [Some(n), None]));
        for key in 0..2500 {
            let mut found = Vec::from_iter(index.find(key).copied());
            found.sort_unstable();
            assert_eq!(found, Vec::from_iter((2 * key..2 * key + 2).filter(|n| n % 3 != 0)));
            assert!(index.path(mix(key) as usize).count() < 24);
        }
    }
}

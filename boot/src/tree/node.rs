//! The nodes of a tree that has been checked, with their properties as numbers and strings.
//!
//! The `fdt` crate reads names, properties and children. Its nodes know only one generation of
//! parents, and its searches ignore `status` and walk the whole tree each time. So the nodes are
//! listed here once, each with what the others ask of it.

use alloc::vec::Vec;

use fdt::Fdt;
use fdt::helpers::UnalignedFallibleNode;
use fdt::nodes::AsNode;

use super::machine::TreeError::{self, Damaged};

/// The list has to fit in the early heap.
const MAX_NODES: usize = 8192;

/// How many 32-bit cells the addresses, sizes and interrupts below a node have, if it says.
#[derive(Clone, Copy)]
pub(super) struct Widths {
    pub(super) address: Option<u8>,
    pub(super) size: Option<u8>,
    pub(super) interrupt: Option<u8>,
}

struct Entry<'a> {
    raw: UnalignedFallibleNode<'a>,
    parent: Option<u16>,
    /// No node may have the handle 0, so that stands for none.
    phandle: u32,
    widths: Widths,
    /// Whether `status` lets this node, and each above it, be used.
    enabled: bool,
}

/// Every node, in the order of the blob.
pub(super) struct Tree<'a>(Vec<Entry<'a>>);

impl<'a> Tree<'a> {
    /// Lists the nodes of a blob that has been checked, and found to have `count`.
    pub(super) fn new(blob: &'a [u8], count: usize) -> Result<Self, TreeError> {
        let mut tree = Self(Vec::new());
        if count > MAX_NODES || tree.0.try_reserve_exact(count).is_err() {
            return Err(Damaged("it has too many nodes"));
        }
        let root =
            Fdt::new_unaligned_fallible(blob).and_then(|fdt| fdt.root()).map_err(|_| Damaged("it has no root"))?;
        tree.add(root.as_node(), None);
        Ok(tree)
    }

    fn add(&mut self, raw: UnalignedFallibleNode<'a>, parent: Option<u16>) {
        let index = self.0.len();
        let widths = Widths { address: None, size: None, interrupt: None };
        self.0.push(Entry { raw, parent, phandle: 0, widths, enabled: false });
        let node = Node { tree: &self.0, index };
        let width = |name| node.number(name).map(|cells| cells.min(u8::MAX.into()) as u8);
        self.0[index] = Entry {
            raw,
            parent,
            phandle: node.cells("phandle").chain(node.cells("linux,phandle")).next().unwrap_or(0),
            widths: Widths {
                address: width("#address-cells"),
                size: width("#size-cells"),
                interrupt: width("#interrupt-cells"),
            },
            enabled: matches!(node.text("status"), None | Some("okay" | "ok"))
                && node.parent().is_none_or(Node::is_enabled),
        };
        for child in raw.children().into_iter().flat_map(|children| children.iter().map_while(Result::ok)) {
            self.add(child, Some(index as u16));
        }
    }

    pub(super) fn root(&self) -> Node<'_, 'a> {
        Node { tree: &self.0, index: 0 }
    }
}

/// A node of a [`Tree`], whose blob lives for `'a`.
#[derive(Clone, Copy)]
pub(super) struct Node<'t, 'a> {
    tree: &'t [Entry<'a>],
    index: usize,
}

impl PartialEq for Node<'_, '_> {
    fn eq(&self, other: &Self) -> bool {
        self.index == other.index
    }
}

/// Finding other nodes.
impl Node<'_, '_> {
    fn all(self) -> impl Iterator<Item = Self> {
        (0..self.tree.len()).map(move |index| Self { index, ..self })
    }

    pub(super) fn parent(self) -> Option<Self> {
        Some(Self { index: self.tree[self.index].parent?.into(), ..self })
    }

    pub(super) fn children(self) -> impl Iterator<Item = Self> {
        // What is below a node comes straight after it.
        let below = self.all().skip(self.index + 1);
        let below = below.take_while(move |node| node.parent().is_some_and(|parent| parent.index >= self.index));
        below.filter(move |node| node.parent() == Some(self))
    }

    /// The child of this name. The unit address may be left out.
    pub(super) fn child(self, name: &str) -> Option<Self> {
        let (name, unit) = name.split_once('@').map_or((name, None), |(name, unit)| (name, Some(unit)));
        let named = |node: &Self, exactly: bool| {
            let found = node.tree[node.index].raw.name();
            found.is_ok_and(|found| found.name == name && (found.unit_address == unit || !exactly && unit.is_none()))
        };
        [true, false].into_iter().find_map(|exactly| self.children().find(|node| named(node, exactly)))
    }

    /// The node at a path, which starts at the root or with an alias.
    pub(super) fn find(self, path: &str) -> Option<Self> {
        let root = Self { index: 0, ..self };
        let (alias, rest) = path.split_once('/').unwrap_or((path, ""));
        // An alias stands for a full path, and so never for another alias.
        let start = if alias.is_empty() { "" } else { root.child("aliases")?.text(alias)?.strip_prefix('/')? };
        start.split('/').chain(rest.split('/')).filter(|name| !name.is_empty()).try_fold(root, Self::child)
    }

    pub(super) fn with_phandle(self, phandle: u32) -> Option<Self> {
        self.all().find(|node| phandle != 0 && node.tree[node.index].phandle == phandle)
    }

    /// The enabled nodes, anywhere in the tree, that are compatible with any of `models`.
    pub(super) fn devices(self, models: &[&str]) -> impl Iterator<Item = Self> {
        self.all().filter(|node| node.is_enabled() && node.is(models))
    }
}

/// Reading properties.
impl<'a> Node<'_, 'a> {
    pub(super) fn is_enabled(self) -> bool {
        self.tree[self.index].enabled
    }

    pub(super) fn widths(self) -> Widths {
        self.tree[self.index].widths
    }

    pub(super) fn is(self, models: &[&str]) -> bool {
        self.strings("compatible").any(|model| models.iter().any(|wanted| wanted.as_bytes() == model))
    }

    pub(super) fn bytes(self, name: &str) -> Option<&'a [u8]> {
        Some(self.tree[self.index].raw.raw_property(name).ok()??.value)
    }

    /// The strings of a list, each of which ends with a zero byte.
    pub(super) fn strings(self, name: &str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.bytes(name).into_iter().flat_map(|list| list.split(|&byte| byte == 0))
    }

    pub(super) fn text(self, name: &str) -> Option<&'a str> {
        str::from_utf8(self.strings(name).next()?).ok()
    }

    /// A number of one cell or two.
    pub(super) fn number(self, name: &str) -> Option<u64> {
        self.bytes(name).filter(|bytes| matches!(bytes.len(), 4 | 8)).map(|bytes| big_endian(bytes) as u64)
    }

    pub(super) fn cells(self, name: &str) -> impl Iterator<Item = u32> + use<'a> {
        cells(self.bytes(name).unwrap_or_default())
    }
}

pub(super) fn cells(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes.as_chunks().0.iter().copied().map(u32::from_be_bytes)
}

/// A number of up to four cells.
pub(super) fn big_endian(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | u128::from(byte))
}

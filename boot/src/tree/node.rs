//! A node of a tree that has been checked, with its properties as numbers, strings and ranges.

use core::ops::Range;

use fdt::Fdt;
use fdt::helpers::UnalignedFallibleNode;
use fdt::nodes::AsNode;

use super::TreeError::{self, Damaged};

#[derive(Clone, Copy)]
pub(super) struct Node<'a>(UnalignedFallibleNode<'a>);

/// A big-endian number of one or two cells.
pub(super) fn number(bytes: &[u8]) -> Option<u64> {
    matches!(bytes.len(), 4 | 8).then(|| bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

impl<'a> Node<'a> {
    pub(super) fn root(blob: &'a [u8]) -> Option<Self> {
        Some(Self(Fdt::new_unaligned_fallible(blob).ok()?.root().ok()?.as_node()))
    }

    pub(super) fn children(self) -> impl Iterator<Item = Self> {
        self.0.children().into_iter().flat_map(|children| children.iter().map_while(Result::ok)).map(Self)
    }

    /// The children whose `status` lets them be used.
    pub(super) fn enabled(self) -> impl Iterator<Item = Self> {
        self.children().filter(|child| matches!(child.text("status"), None | Some("okay" | "ok")))
    }

    /// The child of this name. The unit address may be left out.
    pub(super) fn child(self, name: &str) -> Option<Self> {
        let (name, unit) = name.split_once('@').map_or((name, None), |(name, unit)| (name, Some(unit)));
        let is_it =
            |node: &Self| node.0.name().is_ok_and(|n| n.name == name && (unit.is_none() || n.unit_address == unit));
        self.children().find(is_it)
    }

    /// The first enabled child that is compatible with any of `models`.
    pub(super) fn device(self, models: &[&str]) -> Option<Self> {
        self.enabled().find(|child| child.is(models))
    }

    pub(super) fn is(self, models: &[&str]) -> bool {
        let mut listed = self.bytes("compatible").unwrap_or_default().split(|&byte| byte == 0);
        listed.any(|model| models.iter().any(|wanted| wanted.as_bytes() == model))
    }

    pub(super) fn bytes(self, name: &str) -> Option<&'a [u8]> {
        Some(self.0.raw_property(name).ok()??.value)
    }

    /// A property's bytes up to the first zero.
    pub(super) fn string(self, name: &str) -> Option<&'a [u8]> {
        self.bytes(name)?.split(|&byte| byte == 0).next()
    }

    pub(super) fn text(self, name: &str) -> Option<&'a str> {
        str::from_utf8(self.string(name)?).ok()
    }

    pub(super) fn number(self, name: &str) -> Option<u64> {
        number(self.bytes(name)?)
    }

    pub(super) fn cells(self, name: &str) -> impl Iterator<Item = u32> {
        self.bytes(name).unwrap_or_default().as_chunks().0.iter().copied().map(u32::from_be_bytes)
    }

    /// The ranges in `reg`, whose form the parent gives.
    pub(super) fn ranges(self, parent: Self) -> Result<impl Iterator<Item = Range<u64>>, TreeError> {
        let width = |name, default| match parent.number(name).unwrap_or(default) {
            cells @ (1 | 2) => Ok(4 * cells as usize),
            _ => Err(Damaged("an address or a size has neither one cell nor two")),
        };
        let (address, size) = (width("#address-cells", 2)?, width("#size-cells", 1)?);
        let reg = self.bytes("reg").unwrap_or_default();
        if !reg.len().is_multiple_of(address + size) {
            return Err(Damaged("a reg property has the wrong length"));
        }
        Ok(reg.chunks(address + size).filter_map(move |entry| {
            let start = number(&entry[..address])?;
            Some(start..start.saturating_add(number(&entry[address..])?))
        }))
    }
}

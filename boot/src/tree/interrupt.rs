//! Following a device's interrupt to the GIC, through each nexus on the way.
//!
//! The `fdt` crate's readers are not used here: they look for an interrupt parent only one
//! generation up, and need the width of each field of a map at compile time.

use core::iter;

use super::machine::Interrupt;
use super::machine::TreeError::{self, Damaged};
use super::node::{Node, cells};

/// Nothing but a circle makes the way to a controller longer than this.
const MAX_HOPS: usize = 64;
/// The rows of maps and lists that may be read on the way.
const MAX_ROWS: usize = 4096;

/// The flags for a rising and a falling edge, in the third cell of a GIC's specifier.
const EDGES: u32 = 0b11;

/// An interrupt, as one node on its way sees it.
#[derive(Clone, Copy)]
struct Signal<'t, 'a> {
    /// The controller or nexus that it has reached.
    at: Node<'t, 'a>,
    /// The address of where it comes from, on that node's bus.
    unit: &'a [u8],
    specifier: &'a [u8],
}

/// One interrupt's way, and how much of it has been gone.
struct Way<'t, 'a> {
    gic: Node<'t, 'a>,
    hops: usize,
    rows: usize,
}

/// One of a device's interrupts, as the GIC knows it. There is none if the device lacks that
/// interrupt, or if it goes to another controller.
pub(super) fn find<'t, 'a>(
    device: Node<'t, 'a>,
    index: usize,
    gic: Node<'t, 'a>,
) -> Result<Option<Interrupt>, TreeError> {
    let mut way = Way { gic, hops: 0, rows: 0 };
    let mut next = way.start(device, index)?;
    while let Some(signal) = next {
        if signal.at == gic {
            let mut cells = cells(signal.specifier);
            let number = match (cells.next(), cells.next()) {
                (Some(0), Some(shared @ 0..988)) => Some(32 + shared),
                (Some(1), Some(private @ 0..16)) => Some(16 + private),
                _ => None,
            };
            let is_edge = cells.next().is_some_and(|flags| flags & EDGES != 0);
            return Ok(number.map(|number| Interrupt { number, is_edge }));
        }
        way.hop()?;
        next = match (signal.at.bytes("interrupt-map"), signal.at.bytes("interrupt-controller")) {
            (Some(map), _) => way.look_up(signal, map)?,
            (None, Some(_)) => None,
            (None, None) => Some(Signal { at: way.parent(signal.at)?, ..signal }),
        };
    }
    Ok(None)
}

/// Takes some cells from the front of a list.
fn take<'a>(list: &mut &'a [u8], cells: usize) -> Result<&'a [u8], TreeError> {
    list.split_off(..4 * cells).ok_or(Damaged("a list of interrupts is cut short"))
}

/// The cells in the specifier of an interrupt that goes to this node.
fn width(parent: Node) -> Result<usize, TreeError> {
    parent.widths().interrupt.map(usize::from).ok_or(Damaged("an interrupt parent has no #interrupt-cells"))
}

impl<'t, 'a> Way<'t, 'a> {
    fn hop(&mut self) -> Result<(), TreeError> {
        self.hops += 1;
        if self.hops > MAX_HOPS { Err(Damaged("an interrupt goes round in a circle")) } else { Ok(()) }
    }

    /// Takes a handle from the front of a list, and finds its node.
    fn take_parent(&mut self, list: &mut &'a [u8]) -> Result<Node<'t, 'a>, TreeError> {
        self.rows += 1;
        if self.rows > MAX_ROWS {
            return Err(Damaged("a list of interrupts is too long, or goes round in a circle"));
        }
        let parent = cells(take(list, 1)?).next().and_then(|phandle| self.gic.with_phandle(phandle));
        parent.ok_or(Damaged("an interrupt goes to a node that is not there"))
    }

    /// The controller or nexus that a node's interrupts go to. If nothing names one, it is the GIC.
    fn parent(&mut self, mut node: Node<'t, 'a>) -> Result<Node<'t, 'a>, TreeError> {
        loop {
            self.hop()?;
            node = match node.bytes("interrupt-parent") {
                Some(mut phandle) => self.take_parent(&mut phandle)?,
                None => node.parent().unwrap_or(self.gic),
            };
            if node.widths().interrupt.is_some() {
                return Ok(node);
            }
        }
    }

    /// Where a device's interrupt goes first. `interrupts-extended` wins over `interrupts`.
    fn start(&mut self, device: Node<'t, 'a>, index: usize) -> Result<Option<Signal<'t, 'a>>, TreeError> {
        let unit = device.bytes("reg").unwrap_or_default();
        if let Some(mut list) = device.bytes("interrupts-extended") {
            let mut signals = iter::from_fn(|| {
                (!list.is_empty()).then(|| {
                    let at = self.take_parent(&mut list)?;
                    Ok(Signal { at, unit, specifier: take(&mut list, width(at)?)? })
                })
            });
            signals.by_ref().take(index).try_for_each(|signal| signal.map(drop))?;
            return signals.next().transpose();
        }
        let Some(list) = device.bytes("interrupts") else { return Ok(None) };
        let at = self.parent(device)?;
        let bytes = 4 * width(at)?;
        Ok(list.get(index * bytes..(index + 1) * bytes).map(|specifier| Signal { at, unit, specifier }))
    }

    /// Each row of a map has a unit address and a specifier, then a parent, and then a unit address
    /// and a specifier in that parent's form.
    fn look_up(&mut self, signal: Signal<'t, 'a>, mut map: &'a [u8]) -> Result<Option<Signal<'t, 'a>>, TreeError> {
        let address_cells = usize::from(signal.at.widths().address.unwrap_or(2));
        let mask = signal.at.bytes("interrupt-map-mask").unwrap_or_default();
        while !map.is_empty() {
            let key = take(&mut map, address_cells + width(signal.at)?)?;
            let at = self.take_parent(&mut map)?;
            let unit = take(&mut map, at.widths().address.unwrap_or(0).into())?;
            let specifier = take(&mut map, width(at)?)?;

            let wanted = cells(signal.unit).chain(iter::repeat(0)).take(address_cells).chain(cells(signal.specifier));
            let mask = cells(mask).chain(iter::repeat(!0));
            if at.is_enabled() && wanted.zip(cells(key)).zip(mask).all(|((ours, row), mask)| (ours ^ row) & mask == 0) {
                return Ok(Some(Signal { at, unit, specifier }));
            }
        }
        Ok(None)
    }
}

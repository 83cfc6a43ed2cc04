//! Which UARTs could be the console.

use alloc::format;
use alloc::vec::Vec;

use super::address;
use super::machine::{PAGE, PHYS_LIMIT, Uart, UartKind, Warnings};
use super::node::Node;
use crate::command_line::{UartName, words};

const PL011: &str = "arm,pl011";
const MODELS: [&str; 2] = [PL011, "arm,sbsa-uart"];
/// Later ones are not looked at.
const MAX_UARTS: usize = 32;
/// The bytes up to the last register that the driver uses.
pub(super) const REGISTERS: usize = 0x3c;

/// A UART whose interrupt has yet to be found, and its node if it has one.
pub(super) type Found<'t, 'a> = (Uart, Option<Node<'t, 'a>>);

/// The tree's UARTs. The first is that of `stdout-path`, or else of the alias `serial0`.
fn listed<'t, 'a>(root: Node<'t, 'a>) -> Vec<Found<'t, 'a>> {
    let found = |node: Node<'t, 'a>| {
        let block = address::registers(node, 1, 4).ok()?.pop().filter(|block| block.len() >= REGISTERS)?;
        let kind = if node.is(&[PL011]) { UartKind::Pl011 } else { UartKind::Sbsa };
        Some((Uart { address: block.start, irq: None, kind }, Some(node)))
    };
    let mut uarts: Vec<_> = root.devices(&MODELS).take(MAX_UARTS).filter_map(found).collect();
    let stdout =
        root.child("chosen").and_then(|chosen| chosen.text("stdout-path").or(chosen.text("linux,stdout-path")));
    let paths = [stdout.and_then(|path| path.split(':').next()), Some("serial0")];
    let mut named = paths.into_iter().filter_map(|path| root.find(path?));
    if let Some(first) = named.find_map(|node| uarts.iter().position(|uart| uart.1 == Some(node))) {
        uarts[..=first].rotate_right(1);
    }
    uarts
}

fn unlisted(address: u64) -> Option<Uart> {
    let mappable = address.is_multiple_of(4) && address < (PHYS_LIMIT - PAGE) as u64;
    mappable.then_some(Uart { address: address as usize, irq: None, kind: UartKind::Unlisted })
}

/// The UART of the last `console=` that names one, that of `earlycon=`, and the tree's own choice.
pub(super) fn candidates<'t, 'a>(root: Node<'t, 'a>, line: &str, warnings: &mut Warnings) -> Vec<Found<'t, 'a>> {
    let listed = listed(root);
    let last = |parameter, read: fn(&str) -> Option<UartName>| {
        words(line).filter(|&(name, _)| name == parameter).filter_map(|(_, value)| read(value?)).last()
    };
    let mut uarts = Vec::new();
    for name in [last("console", UartName::console), last("earlycon", UartName::earlycon)].into_iter().flatten() {
        let uart = match name {
            UartName::Number(number) => {
                let aliased = root.find(&format!("serial{number}"));
                listed.iter().find(|uart| uart.1 == aliased).or(listed.get(number)).copied()
            }
            UartName::Address(address) => {
                let known = listed.iter().find(|uart| uart.0.address as u64 == address).copied();
                known.or(unlisted(address).map(|uart| (uart, None)))
            }
        };
        match uart {
            Some(uart) => uarts.push(uart),
            None => warnings.add("the command line names a UART that the machine does not have"),
        }
    }
    uarts.extend(listed.first());
    uarts.dedup();
    uarts
}

/// Finds `earlycon=` in a blob whose nodes cannot be read, which is when it is needed most.
pub(super) fn in_wreckage(blob: &[u8]) -> Option<Uart> {
    const PARAMETER: &[u8] = b"earlycon=";
    let start = blob.windows(PARAMETER.len()).rposition(|bytes| bytes == PARAMETER)? + PARAMETER.len();
    let value = blob[start..].split(|byte| !byte.is_ascii_graphic()).next()?;
    match UartName::earlycon(str::from_utf8(value).ok()?)? {
        UartName::Address(address) => unlisted(address),
        UartName::Number(_) => None,
    }
}

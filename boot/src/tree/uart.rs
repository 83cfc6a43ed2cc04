//! Which UARTs could be the console.

use alloc::format;
use alloc::vec::Vec;

use super::address;
use super::machine::{PAGE, PHYS_LIMIT, Uart, UartKind, Warnings};
use super::node::Node;
use crate::command_line::{Family, UartName, words};

const PL011: &str = "arm,pl011";
const SBSA: &str = "arm,sbsa-uart";
const MODELS: [&str; 4] = [PL011, SBSA, "ns16550a", "ns16550"];
/// Later ones are not looked at.
const MAX_UARTS: usize = 32;

/// A UART whose interrupt has yet to be found, and its node if it has one.
pub(super) type Found<'t, 'a> = (Uart, Option<Node<'t, 'a>>);

/// What a node of one of the [`MODELS`] is, unless its registers are laid out in a way that no driver knows.
fn kind(node: Node) -> Option<UartKind> {
    if node.is(&[PL011]) {
        return Some(UartKind::Pl011);
    } else if node.is(&[SBSA]) {
        return Some(UartKind::Sbsa);
    }
    match (node.number("reg-io-width"), node.number("reg-offset"), node.number("reg-shift").unwrap_or(0)) {
        (None | Some(1), None | Some(0), shift @ 0..8) => Some(UartKind::Ns16550 { stride: 1 << shift }),
        _ => None,
    }
}

fn family(uart: Uart) -> Family {
    if let UartKind::Ns16550 { .. } = uart.kind { Family::Ns16550 } else { Family::Pl011 }
}

/// The tree's UARTs. The first is that of `stdout-path`, or else of the alias `serial0`.
fn listed<'t, 'a>(root: Node<'t, 'a>) -> Vec<Found<'t, 'a>> {
    let found = |node: Node<'t, 'a>| {
        let block = address::registers(node, 1, 4).ok()?.pop()?;
        let uart = Uart { address: block.start, irq: None, kind: kind(node)? };
        (uart.registers().end <= block.end).then_some((uart, Some(node)))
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

fn unlisted(family: Family, address: u64) -> Option<Uart> {
    let kind = match family {
        Family::Pl011 => UartKind::Unlisted,
        Family::Ns16550 => UartKind::Ns16550 { stride: 1 },
    };
    let mappable = address.is_multiple_of(4) && address < (PHYS_LIMIT - PAGE) as u64;
    mappable.then_some(Uart { address: address as usize, irq: None, kind })
}

/// The UART that a name on the command line stands for.
fn named<'t, 'a>(name: UartName, root: Node<'t, 'a>, listed: &[Found<'t, 'a>]) -> Option<Found<'t, 'a>> {
    match name {
        UartName::Number(wanted, number) => {
            let aliased = root.find(&format!("serial{number}"));
            let mut uarts = listed.iter().copied().filter(|uart| family(uart.0) == wanted);
            uarts.clone().find(|uart| uart.1 == aliased).or_else(|| uarts.nth(number))
        }
        UartName::Address(family, address) => {
            let known = listed.iter().find(|uart| uart.0.address as u64 == address).copied();
            known.or(unlisted(family, address).map(|uart| (uart, None)))
        }
    }
}

/// The UART of the last `console=` that names one of the machine's, that of `earlycon=`, and the tree's own choice.
pub(super) fn candidates<'t, 'a>(root: Node<'t, 'a>, line: &str, warnings: &mut Warnings) -> Vec<Found<'t, 'a>> {
    let listed = listed(root);
    let mut last = |parameter, read: fn(&str) -> Option<UartName>| {
        let names = words(line).filter(|&(name, _)| name == parameter).filter_map(|(_, value)| read(value?));
        let mut found = None;
        for name in names.take(MAX_UARTS) {
            match named(name, root, &listed) {
                Some(uart) => found = Some(uart),
                None => warnings.add("the command line names a UART that the machine does not have"),
            }
        }
        found
    };
    let mut uarts: Vec<_> =
        [last("console", UartName::console), last("earlycon", UartName::earlycon)].into_iter().flatten().collect();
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
        UartName::Address(family, address) => unlisted(family, address),
        UartName::Number(..) => None,
    }
}

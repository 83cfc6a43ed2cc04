//! Choosing the console.

use flagstone_boot::{Conduit, Interrupt, Salvage, Uart, UartKind};

use crate::{dtc, level, machine, parse, warned};

const UART: usize = 0x900_0000;
const SPARE: usize = 0x908_0000;

fn addresses(changes: &str) -> Vec<usize> {
    machine(changes).uarts.iter().map(|uart| uart.address).collect()
}

fn line(bootargs: &str) -> String {
    format!("&chosen {{ bootargs = {bootargs:?}; }};")
}

#[test]
fn stdout_path_comes_before_serial0_and_that_before_the_first_uart() {
    let stdout = |path| {
        addresses(&format!("&aliases {{ bus = &inner; other = &spare; }}; &chosen {{ stdout-path = {path:?}; }};"))
    };
    for path in ["/outer/inner@3,0/serial@81000:9600n8", "/outer/inner/serial@81000", "other:9600", "bus/serial@81000"]
    {
        assert_eq!(stdout(path), [SPARE], "{path}");
    }
    for path in ["/timer", "/serial@81000", "nothing", ""] {
        assert_eq!(stdout(path), [UART], "{path}");
    }
    assert_eq!(addresses("&aliases { serial0 = \"serial0\"; };"), [SPARE]);
}

#[test]
fn the_command_line_comes_before_the_tree() {
    let chosen = |bootargs| addresses(&line(bootargs));
    assert_eq!(chosen("console=ttyAMA0,115200 earlycon"), [UART]);
    assert_eq!(chosen("console=ttyAMA0 console=ttyAMA1 console=tty1"), [SPARE, UART]);
    assert_eq!(chosen("earlycon=pl011,0x1000 console=pl011,mmio32,0x9080000"), [SPARE, 0x1000, UART]);
    assert_eq!(chosen("run=\"a console=ttyAMA1\" -- console=ttyAMA1"), [UART]);
    assert_eq!(addresses(&(line("console=ttyAMA7") + "&aliases { serial7 = &spare; };")), [SPARE, UART]);
}

#[test]
fn a_uart_that_is_named_by_its_address_has_an_interrupt_only_if_the_tree_lists_it() {
    let first = |bootargs| machine(&line(bootargs)).uarts[0];
    assert_eq!(first("earlycon=pl011,0x9080000"), Uart { address: SPARE, irq: level(40), kind: UartKind::Pl011 });
    assert_eq!(first("earlycon=pl011,0x1000,9600"), Uart { address: 0x1000, irq: None, kind: UartKind::Unlisted });
}

#[test]
fn a_name_that_cannot_be_a_uart_gets_a_warning() {
    let cases = [
        ("console=ttyAMA2", "does not have"),
        ("earlycon=pl011,0x1001", "does not have"),
        ("earlycon=pl011,0x40000000", "in memory"),
    ];
    for (bootargs, words) in cases {
        assert_eq!(warned(&line(bootargs), words).uarts, machine("").uarts);
    }
}

#[test]
fn a_tree_that_is_of_no_use_still_gives_its_console() {
    let salvage =
        Salvage::parse(&dtc::nested("&gic { status = \"disabled\"; }; &uart { interrupt-parent = <&uart>; };"));
    assert_eq!((salvage.uarts[0].address, salvage.psci), (UART, Some(Some(Conduit::Hvc))));

    let mut blob = dtc::nested(&line("earlycon=pl011,0x1c090000 quiet"));
    // The version, in the header.
    blob[23] = 1;
    let uarts = vec![Uart { address: 0x1c09_0000, irq: None, kind: UartKind::Unlisted }];
    assert_eq!(Salvage::parse(&blob), Salvage { uarts, psci: None });
}

/// Adds a 16550 as crosvm describes one, with some more properties.
fn ns16550(more: &str) -> String {
    format!(
        "/ {{ pc: U6_16550A@3f8 {{ compatible = \"ns16550a\"; reg = <0 0x3f8 0 8>; interrupts = <0 0 1>; }}; }}; &pc {{ {more} }};"
    )
}

#[test]
fn a_16550_can_be_the_console_if_its_registers_are_bytes() {
    let only = |more| parse(&(ns16550(more) + "&inner { status = \"disabled\"; };")).map(|machine| machine.uarts);
    let irq = Some(Interrupt { number: 32, is_edge: true });
    let uart = |stride| Ok(vec![Uart { address: 0x3f8, irq, kind: UartKind::Ns16550 { stride } }]);
    assert_eq!(only(""), uart(1));
    assert_eq!(only("reg = <0 0x3f8 0 32>; reg-shift = <2>;"), uart(4));
    for unknown in ["reg-shift = <2>;", "reg-shift = <64>;", "reg-io-width = <4>;", "reg-offset = <3>;"] {
        assert!(only(unknown).unwrap_err().to_string().contains("no usable PL011 or 16550"), "{unknown}");
    }
}

#[test]
fn a_16550_is_chosen_as_a_pl011_is_and_has_its_own_names() {
    let chosen = |changes: &str| addresses(&(ns16550("") + changes));
    assert_eq!(chosen(""), [UART]);
    assert_eq!(chosen("&chosen { stdout-path = &pc; };"), [0x3f8]);
    assert_eq!(chosen(&line("console=ttyS0,115200")), [0x3f8, UART]);
    assert_eq!(chosen(&line("console=ttyAMA1 console=ttyS1")), [SPARE, UART]);
    assert_eq!(chosen(&line("earlycon=uart8250,mmio,0x3f8")), [0x3f8, UART]);
    let unlisted = Uart { address: 0x2f8, irq: None, kind: UartKind::Ns16550 { stride: 1 } };
    assert_eq!(machine(&line("earlycon=uart,mmio,0x2f8")).uarts[0], unlisted);
}

//! Choosing the console.

use flagstone_boot::{Conduit, Salvage, Uart, UartKind};

use crate::{dtc, machine, warned};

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
    assert_eq!(first("earlycon=pl011,0x9080000"), Uart { address: SPARE, irq: Some(40), kind: UartKind::Pl011 });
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

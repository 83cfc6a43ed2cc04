//! Trees that are wrong, circular or huge. Each gets an error.

use flagstone_boot::{Machine, Salvage};

use crate::{dtc, parse, warned};

#[track_caller]
fn refused(changes: &str, words: &str) {
    let message = parse(changes).unwrap_err().to_string();
    assert!(message.contains(words), "{changes}: {message}");
}

#[test]
fn a_circle_of_any_kind_is_an_error() {
    refused("&uart { interrupt-parent = <&uart>; };", "circle");
    refused("&inner { interrupt-parent = <&spare>; };", "circle");
    refused("&outer { interrupt-map = <0 0 5 &outer 0 0 5>; };", "circle");
    refused("&inner { #interrupt-cells = <1>; interrupt-parent = <&inner>; };", "circle");
    let there_and_back = "&inner { #interrupt-cells = <1>; interrupt-map-mask = <0 0>; interrupt-map = <0 0 &outer 0 0 5>; }; \
        &outer { interrupt-map = <0 0 5 &inner 0 5>; };";
    refused(there_and_back, "circle");
}

#[test]
fn what_is_wrong_is_named() {
    refused("&uart { interrupt-parent = <99>; };", "not there");
    refused("&uart { interrupts-extended = <&gic 0 1>; };", "cut short");
    refused("&uart { interrupts-extended = <&ram 0>; };", "#interrupt-cells");
    refused("&outer { interrupt-map = <0 0 4 &gic 0>; };", "cut short");
    refused("&outer { ranges = <1 0 0 0x8000000>; };", "ranges");
    refused("&outer { #address-cells = <0>; #size-cells = <0>; };", "no cells");
    refused("&outer { #address-cells = <0xffffffff>; };", "too many");
    refused("&timer { interrupts = <1 13 4>; };", "timer interrupt");
    refused("&gic { compatible = \"arm,gic-v3\"; redistributor-stride = <0 0x1000>; };", "stride");
    refused("&ram { reg = <0 0 1 0>; };", "GIC lies in memory");
}

#[test]
fn no_page_is_both_a_device_s_and_memory() {
    refused("&ram { reg = <0 0x8010000 0 0x100000>; };", "GIC lies in memory");
    let v3 = "compatible = \"arm,gic-v3\"; reg = <1 0 0x10000>, <3 0 0x40000>;";
    refused(&format!("&gic {{ {v3} }}; &ram {{ reg = <0 0x8f20000 0 0x1000>; }};"), "GIC lies in memory");
    // This UART starts below RAM, and ends in it.
    assert_eq!(warned("&chosen { bootargs = \"earlycon=pl011,0x3ffffff0\"; };", "in memory").uarts.len(), 1);
}

#[test]
fn a_name_may_be_longer_than_the_specification_allows_as_in_the_raspberry_pi_s_tree() {
    assert!(parse("&timer { arm,cpu-registers-not-fw-configured; };").is_ok());
}

#[test]
fn what_would_take_too_long_or_too_much_memory_to_read_is_an_error() {
    refused(&format!("&outer {{ interrupt-map = <{}>; }};", "0 0 1 &gic 0 0 4 ".repeat(5000)), "too long");
    refused(&format!("&outer {{ {}; }};", "x".repeat(300)), "malformed");
    refused(&format!("/ {{ {} {} }};", "a { ".repeat(40), "};".repeat(40)), "malformed");
    let group = (0..100).map(|n| format!("n{n} {{}};")).collect::<String>();
    refused(
        &format!("/ {{ {} }};", (0..90).map(|n| format!("g{n} {{ {group} }};")).collect::<String>()),
        "too many nodes",
    );
}

#[test]
fn any_one_word_of_a_tree_may_be_wrong() {
    let good = dtc::nested("&chosen { bootargs = \"earlycon=pl011,0x9000000\"; };");
    let (mut accepted, mut refused) = (0, 0);
    for offset in (0..good.len() - 3).step_by(4) {
        // Among the small numbers are the tokens, and the handle of each node that has one.
        for word in [0, 1, 2, 3, 4, 9, 0x100, u32::MAX] {
            let mut blob = good.clone();
            blob[offset..offset + 4].copy_from_slice(&word.to_be_bytes());
            if let Ok(machine) = Machine::parse(&blob, 0) {
                assert!(!machine.uarts.is_empty() && machine.timer.irq < 32 && machine.cores[0].mpidr == 0);
                accepted += 1;
            } else {
                assert!(Salvage::parse(&blob).uarts.iter().all(|uart| uart.address.is_multiple_of(4)));
                refused += 1;
            }
        }
    }
    assert!(accepted > 100 && refused > 100, "{accepted} {refused}");
}

//! The ways in which the Devicetree Specification and Linux's bindings let a tree say things.

use flagstone_boot::{Gic, Machine, Timer, UartKind};

use crate::{dtc, machine, parse, warned};

fn uart_irq(changes: &str) -> Option<u32> {
    machine(changes).uarts[0].irq.map(|irq| irq.number)
}

fn cores(machine: Machine) -> Vec<(u64, Option<usize>)> {
    machine.cores.iter().map(|core| (core.mpidr, core.release_address)).collect()
}

#[test]
fn addresses_pass_through_the_ranges_of_each_bus() {
    let plain = machine("");
    assert_eq!((plain.uarts[0].address, plain.warnings.len()), (0x900_0000, 0));
    assert_eq!(plain.gic, Gic::V2 { distributor: 0x800_0000, cpu_interface: 0x801_0000 });

    let address = |changes| machine(changes).uarts[0].address;
    // An empty list changes nothing, a bus that states no widths has two cells and one, and PCI has three.
    assert_eq!(
        address("&inner { ranges; /delete-property/ #address-cells; }; &uart { reg = <3 0x400 0x48>; };"),
        0x8f0_0400
    );
    let pci = "&inner { #address-cells = <3>; ranges = <1 0 0 3 0 0x100>, <2 0 0 3 0x1000 0x100>; };";
    assert_eq!(address(&format!("{pci} &uart {{ reg = <2 0 0x40 0x80>; }};")), 0x8f0_1040);
}

#[test]
fn a_device_that_cannot_be_reached_or_is_not_enabled_is_passed_over() {
    for changes in ["reg = <0x101000 0x200>", "reg = <0x1000 0x20>", "status = \"disabled\"", "status = \"fail-sss\""] {
        assert_eq!(machine(&format!("&uart {{ {changes}; }};")).uarts[0].address, 0x908_0000, "{changes}");
    }
    for changes in ["&inner { /delete-property/ ranges; };", "&inner { status = \"disabled\"; };"] {
        assert!(parse(changes).unwrap_err().to_string().contains("no usable PL011"), "{changes}");
    }
}

#[test]
fn an_interrupt_map_compares_the_unit_address_and_the_specifier_under_its_mask() {
    assert_eq!(uart_irq(""), Some(33));
    assert_eq!(uart_irq("&uart { interrupts = <0x46>; };"), Some(40));
    assert_eq!(uart_irq("&uart { interrupts = <7>; };"), None);
    let by_address =
        "&inner { #interrupt-cells = <1>; interrupt-map = <0x81000 5 &gic 0 2 4>, <0x1000 5 &gic 0 3 4>; };";
    assert_eq!(uart_irq(by_address), Some(35));
}

#[test]
fn an_interrupt_may_pass_through_several_maps() {
    let twice = "&inner { #interrupt-cells = <1>; interrupt-map-mask = <0 7>; interrupt-map = <0 5 &outer 9 9 6>; };";
    assert_eq!(uart_irq(twice), Some(40));
}

#[test]
fn a_device_may_name_its_own_interrupt_parent() {
    assert_eq!(uart_irq("&uart { interrupt-parent = <&gic>; interrupts = <0 9 4>; };"), Some(41));
    assert_eq!(uart_irq("&uart { interrupts-extended = <&outer 6>; };"), Some(40));
    let mixed = "&timer { interrupts-extended = <&outer 1>, <&gic 1 14 4>, <&gic 1 12 4>; };";
    assert_eq!(machine(mixed).timer.irq, 28);
}

#[test]
fn an_interrupt_that_goes_to_another_controller_is_not_taken_for_the_gics() {
    let other = "/ { other: other { interrupt-controller; #interrupt-cells = <3>; }; };";
    assert_eq!(uart_irq(&format!("{other} &uart {{ interrupts-extended = <&other 0 1 4>; }};")), None);
}

#[test]
fn the_timer_may_name_its_interrupts_and_state_its_frequency() {
    let timer = "&timer { compatible = \"arm,armv7-timer\"; interrupt-names = \"phys\", \"virt\"; \
        interrupts = <1 14 4>, <1 9 4>; clock-frequency = <24000000>; };";
    assert_eq!(machine(timer).timer, Timer { irq: 25, frequency: Some(24_000_000) });
    assert_eq!(warned("&timer { clock-frequency = <0>; };", "clock-frequency").timer.frequency, None);
}

#[test]
fn an_sbsa_uart_is_told_from_a_whole_pl011() {
    let kind = |models| machine(&format!("&uart {{ compatible = {models}; }};")).uarts[0].kind;
    assert_eq!(["\"arm,sbsa-uart\"", "\"maker,uart\", \"arm,pl011\""].map(kind), [UartKind::Sbsa, UartKind::Pl011]);
}

#[test]
fn a_gic_v3_may_have_several_regions_and_a_stride() {
    let gic = "&gic { compatible = \"arm,gic-v3\"; #redistributor-regions = <2>; redistributor-stride = <0 0x40000>; \
        reg = <1 0 0x10000>, <3 0 0x40000>, <3 0x80000 0x40000>, <1 0x10000 0x2000>; };";
    let redistributors = vec![0x8f0_0000..0x8f4_0000, 0x8f8_0000..0x8fc_0000];
    assert_eq!(machine(gic).gic, Gic::V3 { distributor: 0x800_0000, redistributors, stride: Some(0x4_0000) });
}

#[test]
fn each_core_has_its_own_way_to_start() {
    let mixed = "&cpus { enable-method = \"spin-table\"; }; &cpu1 { cpu-release-addr = <0 0x40001008>; }; \
        &cpu2 { enable-method = \"psci\"; status = \"disabled\"; }; &cpu3 { status = \"fail-sss\"; };";
    assert_eq!(cores(machine(mixed)), [(0, None), (1, Some(0x4000_1008)), (2, None)]);
    assert_eq!(machine(mixed).reserved, vec![0x4000_1000..0x4000_2000; 1]);

    let unaligned = "&cpu1 { enable-method = \"spin-table\"; cpu-release-addr = <0 4>; };";
    assert_eq!(cores(warned(unaligned, "cpu-release-addr")), [(0, None), (2, None), (3, None)]);
    assert_eq!(warned("&cpu3 { enable-method = \"maker,smp\"; };", "enable-method").cores.len(), 3);
}

#[test]
fn an_initrd_that_the_loader_has_reserved_is_used_unless_it_must_not_be_mapped() {
    let initrd = "&chosen { linux,initrd-start = <0x44000010>; linux,initrd-end = <0x44001010>; };";
    let source = include_str!("sources/nested.dts").replace("/dts-v1/;", "/dts-v1/; /memreserve/ 0x43fff000 0x4000;");
    let blob = dtc::compile(&(source + initrd));
    let machine = Machine::parse(&blob, 0).unwrap();
    assert_eq!(machine.initrd, Some(0x4400_0010..0x4400_1010));
    assert_eq!(machine.reserved, [0x43ff_f000..0x4400_0000, 0x4400_2000..0x4400_3000]);

    let secure = "/ { reserved-memory { #address-cells = <1>; secure { reg = <0x44001000 0x1000>; no-map; }; }; };";
    assert_eq!(warned(&format!("{initrd} {secure}"), "initrd").initrd, None);
}

#[test]
fn a_crash_kernel_keeps_to_its_usable_memory() {
    let memory = |changes| machine(changes).memory.into_iter().map(|ram| ram.range).collect::<Vec<_>>();
    let confined = "&chosen { linux,usable-memory-range = <0 0x48000000 1 0>, <0 0x41000000 0 0x100000>; };";
    assert_eq!(memory(confined), [0x4100_0000..0x4110_0000, 0x4800_0000..0x5000_0000]);
    assert_eq!(memory("&ram { linux,usable-memory = <0 0x42000000 0 0x1000>; };"), vec![0x4200_0000..0x4200_1000; 1]);
}

//! Other boards, other loaders, and machines that cannot boot.

use std::path::Path;
use std::process::Command;

use tempfile::NamedTempFile;

use crate::dtc;
use crate::harness::*;

/// Boots `virt` with `nested.dts`, and some changes to that.
fn nested(image: &Path, changes: &str, arguments: &str, line: &str, keys: &str) -> Run {
    let tree = file(dtc::nested(changes));
    finish(qemu(image, &format!("-smp 4 -m 256M {arguments}")).args(["-dtb", path(&tree), "-append", line]), keys)
}

/// Starts the other three cores, and leaves them all polling the last word of its page, as the
/// loader of Arm's models does.
const SPIN_TABLE_LOADER: &[u32] = &[
    0xaa00_03f3, //       mov  x19, x0
    0xd280_0074, //       mov  x20, #3
    0x5280_0060, // next: mov  w0, #3
    0x72b8_8000, //       movk w0, #0xc400, lsl #16     PSCI's CPU_ON
    0xaa14_03e1, //       mov  x1, x20
    0x1000_00c2, //       adr  x2, poll
    0xd400_0002, //       hvc  #0
    0xf100_0694, //       subs x20, x20, #1
    0x54ff_ff41, //       b.ne next
    0xaa13_03e0, //       mov  x0, x19
    0x1400_03e6, //       b    0x1000
    0xd503_205f, // poll: wfe
    0x5800_7c44, //       ldr  x4, 0xff8
    0xb4ff_ffc4, //       cbz  x4, poll
    0xd61f_0080, //       br   x4
];

/// Leaves EL2 big-endian, and with every fine-grained trap on if the core has them.
const UNTIDY_LOADER: &[u32] = &[
    0xd53c_1001, //       mrs  x1, sctlr_el2
    0xb267_0021, //       orr  x1, x1, #(1 << 25)
    0xd51c_1001, //       msr  sctlr_el2, x1
    0xd538_0701, //       mrs  x1, id_aa64mmfr0_el1
    0xd378_ec21, //       ubfx x1, x1, #56, #4
    0xb400_0081, //       cbz  x1, done
    0x9280_0001, //       mov  x1, #-1
    0xd51c_11a1, //       msr  hfgwtr_el2, x1
    0xd51c_11c1, //       msr  hfgitr_el2, x1
    0xd503_3fdf, // done: isb
    0x1400_03e6, //       b    0x1000
];

/// Takes an interrupt of the highest priority from a GICv2 and never ends it, as a kernel does that
/// calls kexec in a handler.
const LOADER_IN_A_GICV2_HANDLER: &[u32] = &[
    0xd2a1_0001, //       mov  x1, #0x8000000           the distributor
    0xd2a1_0023, //       mov  x3, #0x8010000           the CPU interface
    0x5280_0022, //       mov  w2, #1
    0xb900_0022, //       str  w2, [x1]
    0xb900_0062, //       str  w2, [x3]
    0x5280_1fe2, //       mov  w2, #0xff
    0xb900_0462, //       str  w2, [x3, #4]             the priority mask
    0x52a0_4002, //       mov  w2, #0x2000000
    0xb90f_0022, //       str  w2, [x1, #0xf00]         an IPI to itself
    0xb940_0c62, //       ldr  w2, [x3, #12]            acknowledged
    0x1400_03e6, //       b    0x1000
];

/// Leaves a GICv3's highest priority active, as such a kernel does.
const LOADER_IN_A_GICV3_HANDLER: &[u32] = &[
    0xd280_0021, //       mov  x1, #1
    0xd518_c901, //       msr  icc_ap1r0_el1, x1
    0x1400_03ee, //       b    0x1000
];

/// Gives the PCI card in slot 1 the ports from 0x1000 on, which `virt` shows at 0x3eff1000.
const PCI_LOADER: &[u32] = &[
    0xd2a7_e001, //       mov  x1, #0x3f000000
    0xf290_0001, //       movk x1, #0x8000              the card's configuration
    0x5282_0002, //       mov  w2, #0x1000
    0xb900_1022, //       str  w2, [x1, #16]            its first base address
    0x5280_0022, //       mov  w2, #1
    0x7900_0822, //       strh w2, [x1, #4]             its ports are on
    0x1400_03ea, //       b    0x1000
];

/// An image with a loader in its first page, and then the kernel.
fn behind(loader: &[u32]) -> NamedTempFile {
    let kernel = std::fs::read(image("slab")).unwrap();
    // The header starts with a branch over itself.
    let mut page = [&0x1400_0010u32.to_le_bytes(), &kernel[4..64]].concat();
    page.extend(loader.iter().flat_map(|instruction| instruction.to_le_bytes()));
    page.resize(4096, 0);
    file([page, kernel].concat())
}

#[test]
fn a_machine_like_arms_models_boots_its_cores_from_one_word_of_a_spin_table() {
    let table =
        ["cpu1", "cpu2", "cpu3"].map(|cpu| format!("&{cpu} {{ cpu-release-addr = <0 0x40200ff8>; }};")).concat();
    let changes =
        format!("&cpus {{ enable-method = \"spin-table\"; }}; {table} &timer {{ clock-frequency = <62500000>; }};");
    let run = nested(behind(SPIN_TABLE_LOADER).path(), &changes, "", "", "meminfo cpu=3\rpoweroff\r");
    assert!(!run.text.contains("warning: the"), "{}", run.text);
    run.says(&["loaded at 0x40201000", "4 of 4 cores", "flagstone> ", "cpus=4"]).passes_self_tests();
}

#[test]
fn what_a_loader_leaves_at_el2_does_no_harm_with_or_without_vhe() {
    for cpu in ["cortex-a72", "max"] {
        let arguments = format!("-M virtualization=on -cpu {cpu} -smp 2 -semihosting -append run=meminfo");
        finish(&mut qemu(behind(UNTIDY_LOADER).path(), &arguments), "")
            .says(&["entered at EL2", "2 of 2 cores"])
            .passes_self_tests();
    }
}

#[test]
fn an_interrupt_that_the_last_kernel_never_ended_holds_off_none() {
    for (version, loader) in [(2, LOADER_IN_A_GICV2_HANDLER), (3, LOADER_IN_A_GICV3_HANDLER)] {
        let arguments = format!("-M gic-version={version} -smp 2 -append run=meminfo");
        finish(&mut qemu(behind(loader).path(), &arguments), "").says(&["2 of 2 cores"]).passes_self_tests();
    }
}

#[test]
fn a_16550_can_be_the_only_uart() {
    let card = "-M highmem=off -serial none -monitor none -chardev stdio,id=io -device pci-serial,chardev=io,addr=1";
    // kvmtool's interrupt is a level, and Firecracker's and crosvm's are edges.
    for (trigger, line) in [(4, ""), (1, "console=ttyS0 earlycon=uart,mmio,0x3eff1000")] {
        let uart = format!("compatible = \"ns16550a\"; reg = <0 0x3eff1000 0 8>; interrupts = <0 4 {trigger}>;");
        let changes = format!("&inner {{ status = \"disabled\"; }}; / {{ uart {{ {uart} }}; }};");
        let run =
            nested(behind(PCI_LOADER).path(), &changes, card, &format!("selftest=0 {line}"), "meminfo\rpoweroff\r");
        assert!(!run.text.contains("warning"), "{}", run.text);
        run.says(&["flagstone> ", "cpus=4"]).exits(0);
    }
}

#[test]
fn a_spin_table_where_there_is_no_memory_costs_only_its_core() {
    let changes = "&cpu2 { enable-method = \"spin-table\"; cpu-release-addr = <1 0>; };";
    nested(&image("slab"), changes, "", "selftest=0 run=meminfo", "")
        .says(&["cpu2 (MPIDR 0x2) failed to start: its cpu-release-addr", "3 of 4 cores"])
        .exits(0);
}

#[test]
fn u_boot_runs_a_script_that_is_given_as_the_initrd() {
    let places = [Path::new("/").into(), root().join("target/tools/root")];
    let u_boot =
        places.iter().map(|place| place.join("usr/lib/u-boot/qemu_arm64/u-boot.bin")).find(|file| file.exists());
    let Some(u_boot) = u_boot else {
        assert!(Command::new("apt-get").arg("--version").output().is_err(), "`make test` fetches U-Boot");
        return eprintln!("skipped: there is no apt to get Debian's U-Boot from");
    };
    let script = file("create a 64\nshow a\n");
    // U-Boot fetches the files from QEMU, and calls `booti` on them.
    let mut command = qemu(image("slub"), "-smp 2 -m 256M -M virtualization=on -append run=source");
    command.args(["-initrd", path(&script), "-bios"]).arg(u_boot);
    finish(&mut command, "")
        .says(&["U-Boot", "Starting kernel", "entered at EL2", "2 of 2 cores", "> show a\nname=a"])
        .passes_self_tests();
}

#[test]
fn the_raspberry_pi_boots_four_cores_and_gives_the_prompt_and_the_status() {
    let found = finish(Command::new("bash").args(["-c", "source scripts/env.sh && find_qemu raspi4b"]), "");
    let linux = dtc::linux("bcm2711-rpi-4-b").map(file);
    if found.status != 0 && linux.is_none() {
        return eprintln!("skipped: no QEMU at hand has raspi4b; `scripts/soak boards` fetches one");
    }
    let steps = ["entered at EL2", "GICv2", "4 of 4 cores", "slabinfo - version"];
    assert_eq!(make(&["run", "BOARD=raspi4b"]).says(&steps).passes_self_tests().status, 0);

    // With Linux's tree if that is at hand, and with a script.
    let tree = linux.as_ref().map_or(String::new(), |tree| format!("-dtb '{}'", path(tree)));
    let script = file("meminfo cpu=3\nnonsense");
    let run = boot("slub", &[("BOARD", "raspi4b"), ("QEMU_ARGS", &tree), ("SCRIPT", path(&script))]);
    assert_eq!(run.says(&[" 0 failed", "cpus=4", "unknown command"]).exits(2).status, 2);

    let tree = linux.unwrap_or_else(|| file(dtc::compile(include_str!("../../../scripts/boards/raspi4b.dts"))));
    let bare = || {
        let mut command = Command::new(found.text.trim());
        command.args("-M raspi4b -nographic -semihosting -append selftest=0 -kernel".split(' ')).arg(image("slob"));
        command
    };
    finish(bare().args(["-dtb", path(&tree)]), "meminfo\rpoweroff\r").says(&["flagstone> ", "cpus=4"]).exits(0);
    assert_eq!(finish(&mut bare(), "").says(&["there is no device tree"]).exits(3).status, 3);
}

#[test]
fn a_board_that_is_not_known_is_named() {
    assert_ne!(make(&["run", "BOARD=raspi5"]).says(&["BOARD=raspi5: expected virt or raspi4b"]).status, 0);
}

#[test]
fn the_command_line_can_name_the_uart() {
    let boot = |changes, line| nested(&image("slab"), changes, "", &format!("selftest=0 {line}"), "poweroff\r");
    boot("&chosen { stdout-path = &spare; };", "console=ttyAMA1").says(&["flagstone> "]).exits(0);
    boot("", "console=ttyAMA1").says(&["that the command line names does not answer", "flagstone> "]).exits(0);
    boot("&inner { status = \"disabled\"; };", "earlycon=pl011,mmio32,0x9000000")
        .says(&["input is read at each tick", "flagstone> "])
        .exits(0);
}

#[test]
fn a_tree_that_is_circular_or_wrong_about_the_machine_gets_a_message() {
    for (changes, message) in [
        (
            "&outer { interrupt-map = <0 0 5 &outer 0 0 5>; };",
            "error: the device tree is damaged: an interrupt goes round",
        ),
        ("&timer { interrupts = <1 13 4>, <1 14 4>, <1 9 4>; };", "the timer's interrupt does not arrive as number 25"),
        ("&cpu1 { enable-method = \"spin-table\"; cpu-release-addr = <0 0x40200100>; };", "in the kernel's image"),
        ("&uart { status = \"disabled\"; };", "no UART answers at 0x9080000"),
        ("&gic { reg = <3 0x190000 0x1000>, <1 0x10000 0x100>; };", "external abort"),
    ] {
        nested(&image("slab"), changes, "", "", "").says(&[message]).exits(3);
    }
}

#[test]
fn without_any_uart_semihosting_says_why() {
    // This board has RAM where the tree has its devices, and no UART at the usual addresses.
    let tree = file(dtc::nested(""));
    let mut command = qemu_program();
    command.args("-M xlnx-versal-virt -m 256M -display none -serial none -semihosting -kernel".split(' '));
    let run = finish(command.arg(image("slab")).args(["-dtb", path(&tree)]), "");
    assert_eq!(run.says(&["the GIC lies in memory"]).exits(3).status, 3);

    let run = finish(&mut qemu(root().join("target/kernel-slab.elf"), "-M secure=on -semihosting"), "");
    assert_eq!(run.says(&["entered at EL3"]).exits(3).status, 3);
}

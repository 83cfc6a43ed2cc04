//! Reading device trees.

use flagstone_boot::{Conduit, Core, Gic, Machine, Ram, TreeError};

use crate::virt::{MIB, RAM, Tree};

fn parse(tree: Tree) -> Result<Machine, TreeError> {
    Machine::parse(&tree.build(), 0x8000_0000)
}

#[test]
fn everything_comes_from_the_tree() {
    let machine = parse(Tree {
        memory: vec![(RAM, 64 * MIB, 2), (RAM + 64 * MIB + 1, 64 * MIB, 0)],
        cores: vec![(0x100, 1), (0, 2)],
        memreserve: vec![(RAM + 0x10, 0x1000)],
        reserved_memory: vec![(RAM + MIB, MIB)],
        bootargs: "run=help".into(),
        initrd: Some((0x4200_0000, 0x4200_0010)),
        distances: vec![0, 1, 30, 1, 2, 40, 2, 1, 50],
        ..Tree::default()
    });
    let machine = machine.unwrap();
    assert_eq!(
        machine.memory,
        [Ram { range: 0x4000_0000..0x4400_0000, node: 2 }, Ram { range: 0x4400_1000..0x4800_0000, node: 0 }]
    );
    assert_eq!(machine.reserved, [0x4000_0000..0x4000_2000, 0x4010_0000..0x4020_0000]);
    assert_eq!(
        (machine.cores, machine.nodes),
        (
            vec![
                Core { mpidr: 0, node: 2, release_address: None },
                Core { mpidr: 0x100, node: 1, release_address: None }
            ],
            3
        )
    );
    assert_eq!([0, 1, 2].map(|node| machine.distances[node][..3].to_vec()), [[10, 30, 20], [30, 10, 40], [20, 50, 10]]);
    assert_eq!(
        (machine.uarts[0].address, machine.uarts[0].irq.map(|irq| irq.number), machine.timer.irq, machine.psci),
        (0x900_0000, Some(33), 27, Some(Conduit::Hvc))
    );
    assert_eq!(machine.gic, Gic::V2 { distributor: 0x800_0000, cpu_interface: 0x801_0000 });
    assert_eq!((machine.bootargs, machine.initrd), (Ok("run=help".into()), Some(0x4200_0000..0x4200_0010)));
    assert!(machine.warnings.is_empty());
}

#[test]
fn past_a_limit_the_rest_is_left_with_a_warning() {
    let warned = |tree, word| {
        parse(tree).ok().filter(|machine| machine.warnings.iter().any(|warning| warning.contains(word))).unwrap()
    };
    assert_eq!(warned(Tree { cores: (0..12).map(|n| (n, 0)).collect(), ..Tree::default() }, "8 cores").cores.len(), 8);
    assert_eq!(warned(Tree { without: &["psci"], ..Tree::default() }, "PSCI").cores.len(), 1);
    assert_eq!(warned(Tree { cores: vec![(0, 9)], ..Tree::default() }, "8 nodes").nodes, 1);
    assert_eq!(
        warned(Tree { memory: vec![(RAM, u64::MAX, 0)], ..Tree::default() }, "448 GiB").memory[0].range.end,
        448 << 30
    );
    assert_eq!(warned(Tree { initrd: Some((0x100, 0x200)), ..Tree::default() }, "initrd").initrd, None);
    assert_eq!(parse(Tree { bootargs: "x".repeat(70_000), ..Tree::default() }).unwrap().bootargs, Err(70_000));
}

#[test]
fn what_is_missing_or_wrong_is_named() {
    let cases = [
        (Tree { without: &["memory"], ..Tree::default() }, "no usable memory"),
        (Tree { without: &["intc"], ..Tree::default() }, "no usable GIC"),
        (Tree { without: &["pl011"], ..Tree::default() }, "no usable PL011"),
        (Tree { without: &["timer"], ..Tree::default() }, "no usable timer"),
        (Tree { cores: vec![(1, 0)], ..Tree::default() }, "boot core"),
        (Tree { cores: vec![(0, 0), (0, 0)], ..Tree::default() }, "same number"),
        (Tree { size_cells: 7, ..Tree::default() }, "cell"),
        (Tree { size_cells: 1, ..Tree::default() }, "wrong length"),
        (Tree { memory: vec![(RAM, 2 * MIB, 0), (RAM + MIB, MIB, 0)], ..Tree::default() }, "overlap"),
    ];
    for (tree, words) in cases {
        let message = parse(tree).unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
    let blob = Tree::default().build();
    assert_eq!(Machine::parse(&blob[4..], 0).unwrap_err(), TreeError::Missing);
    assert!((0..blob.len()).all(|len| Machine::parse(&blob[..len], 0).is_err()));
}

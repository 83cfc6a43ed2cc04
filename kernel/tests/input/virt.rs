//! Device trees for QEMU's `virt` board, with whatever changes a test wants.

use vm_fdt::{FdtReserveEntry, FdtWriter};

pub const RAM: u64 = 0x4000_0000;
pub const MIB: u64 = 1 << 20;

#[derive(Clone)]
pub struct Tree {
    /// Each range's start, size and node.
    pub memory: Vec<(u64, u64, u32)>,
    /// Each core's MPIDR and node.
    pub cores: Vec<(u32, u32)>,
    pub memreserve: Vec<(u64, u64)>,
    pub reserved_memory: Vec<(u64, u64)>,
    pub bootargs: String,
    pub initrd: Option<(u32, u64)>,
    pub distances: Vec<u32>,
    pub size_cells: u32,
    /// The nodes to leave out.
    pub without: &'static [&'static str],
}

impl Default for Tree {
    fn default() -> Self {
        Self {
            memory: vec![(RAM, 256 * MIB, 0)],
            cores: vec![(0, 0), (1, 0)],
            memreserve: vec![],
            reserved_memory: vec![],
            bootargs: String::new(),
            initrd: None,
            distances: vec![],
            size_cells: 2,
            without: &[],
        }
    }
}

impl Tree {
    fn node(&self, tree: &mut FdtWriter, name: &str, fill: impl FnOnce(&mut FdtWriter) -> vm_fdt::FdtWriterResult<()>) {
        if !self.without.iter().any(|left_out| name.starts_with(left_out)) {
            let node = tree.begin_node(name).unwrap();
            fill(tree).and_then(|()| tree.end_node(node)).unwrap();
        }
    }

    pub fn build(&self) -> Vec<u8> {
        let entries: Vec<_> =
            self.memreserve.iter().map(|&(start, size)| FdtReserveEntry::new(start, size).unwrap()).collect();
        let mut tree = FdtWriter::new_with_mem_reserv(&entries).unwrap();
        self.node(&mut tree, "", |tree| {
            tree.property_u32("#address-cells", 2)?;
            tree.property_u32("#size-cells", self.size_cells)?;
            self.memory_nodes(tree);
            self.devices(tree);
            self.node(tree, "cpus", |tree| {
                for (index, &(mpidr, node)) in self.cores.iter().enumerate() {
                    self.node(tree, &format!("cpu@{index}"), |tree| {
                        tree.property_string("device_type", "cpu")?;
                        tree.property_u32("reg", mpidr).and(tree.property_u32("numa-node-id", node))
                    });
                }
                Ok(())
            });
            self.node(tree, "chosen", |tree| {
                if let Some((start, end)) = self.initrd {
                    tree.property_u32("linux,initrd-start", start).and(tree.property_u64("linux,initrd-end", end))?;
                }
                tree.property_string("stdout-path", "serial0:115200")
                    .and(tree.property_string("bootargs", &self.bootargs))
            });
            Ok(())
        });
        tree.finish().unwrap()
    }

    fn memory_nodes(&self, tree: &mut FdtWriter) {
        for &(start, size, node) in self.memory.iter().rev() {
            self.node(tree, &format!("memory@{start:x}"), |tree| {
                tree.property_string("device_type", "memory")?;
                tree.property_array_u64("reg", &[start, size]).and(tree.property_u32("numa-node-id", node))
            });
        }
        self.node(tree, "secram@e000000", |tree| {
            tree.property_string("device_type", "memory").and(tree.property_string("status", "disabled"))?;
            tree.property_array_u64("reg", &[0xe00_0000, 16 * MIB])
        });
        self.node(tree, "reserved-memory", |tree| {
            tree.property_u32("#address-cells", 2).and(tree.property_u32("#size-cells", 2))?;
            for &(start, size) in &self.reserved_memory {
                self.node(tree, &format!("firmware@{start:x}"), |tree| tree.property_array_u64("reg", &[start, size]));
            }
            Ok(())
        });
        self.node(tree, "distance-map", |tree| {
            tree.property_string("compatible", "numa-distance-map-v1")
                .and(tree.property_array_u32("distance-matrix", &self.distances))
        });
    }

    fn devices(&self, tree: &mut FdtWriter) {
        for (address, irq) in [(0x904_0000, 8), (0x900_0000, 1)] {
            self.node(tree, &format!("pl011@{address:x}"), |tree| {
                tree.property_string_list("compatible", vec!["arm,pl011".into(), "arm,primecell".into()])?;
                tree.property_array_u64("reg", &[address, 0x1000])
                    .and(tree.property_array_u32("interrupts", &[0, irq, 4]))
            });
        }
        self.node(tree, "aliases", |tree| tree.property_string("serial0", "/pl011@9000000"));
        self.node(tree, "intc@8000000", |tree| {
            tree.property_string("compatible", "arm,cortex-a15-gic").and(tree.property_u32("#interrupt-cells", 3))?;
            tree.property_array_u64("reg", &[0x800_0000, 0x1_0000, 0x801_0000, 0x1_0000])
        });
        self.node(tree, "timer", |tree| {
            tree.property_string("compatible", "arm,armv8-timer")?;
            tree.property_array_u32("interrupts", &[1, 13, 4, 1, 14, 4, 1, 11, 4, 1, 10, 4])
        });
        self.node(tree, "psci", |tree| {
            tree.property_string("compatible", "arm,psci-0.2").and(tree.property_string("method", "hvc"))
        });
    }
}

//! Instructions, as callgrind counts them: the difference between a run and one twice as long.

use std::alloc::GlobalAlloc;
use std::hint::black_box;
use std::process::Command;

use flagstone_slab::{Sheaves, Slab, Slob, Slub, Tuned};

use crate::workloads::{Block, SMALL_CHURN, churn};
use crate::{memory, threads};

const SUBJECTS: [&str; 7] = ["slab", "slub", "slob", "sheaves", "tuned", "talc", "mimalloc"];

/// Each workload, the rounds of its shorter run, and how many of what is counted a round has.
const WORKLOADS: [(&str, usize, usize); 4] =
    [("pair", 100_000, 1), ("batch", 25, BATCH), ("small-churn", 200_000, 1), ("doubling", 50, 1)];

const BATCH: usize = 4096;

/// Runs a workload. The program starts itself under callgrind to do so.
pub fn run(subject: &str, workload: &str, rounds: usize) {
    let heap: &dyn GlobalAlloc = match subject {
        "slab" => threads::heap::<Slab>(1),
        "slub" => threads::heap::<Slub>(1),
        "slob" => threads::heap::<Slob>(1),
        "sheaves" => threads::heap::<Sheaves>(1),
        "tuned" => threads::heap::<Tuned>(1),
        "talc" => memory::talc(memory::leak(128 << 20)),
        "mimalloc" => &mimalloc::MiMalloc,
        _ => panic!("there is no allocator called {subject}"),
    };
    let (heap, size) = black_box((heap, 64));
    // SAFETY: every block is of this heap, and no size is 0.
    unsafe {
        let new = |size| Block::new(heap, size).expect("there is memory");
        // Without a live block, SLOB would take a page and give it back for every pair.
        let _resident = new(32);
        match workload {
            "pair" => (0..rounds).for_each(|_| new(size).free(heap)),
            "batch" => {
                let mut blocks = Vec::with_capacity(BATCH);
                for _ in 0..rounds {
                    blocks.extend((0..BATCH).map(|_| new(size).start));
                    blocks.drain(..).for_each(|start| Block { start, size }.free(heap));
                }
            }
            "small-churn" => churn(heap, SMALL_CHURN, rounds, |_, _| ()),
            "doubling" => (0..rounds).for_each(|_| {
                let mut buffer = new(8);
                (4..=20).for_each(|bits| buffer.resize(heap, 1 << bits).expect("there is memory"));
                buffer.free(heap);
            }),
            _ => panic!("there is no workload called {workload}"),
        }
    }
}

/// Starts this program again under callgrind, and returns what that says.
pub fn under_callgrind(options: &[&str], words: &[&str]) -> Option<String> {
    let output = Command::new("valgrind")
        // callgrind counts `rep movsb` once for each byte, so glibc is kept to its loops.
        .env("GLIBC_TUNABLES", "glibc.cpu.x86_rep_movsb_threshold=1000000000")
        .arg("--tool=callgrind")
        .args(options)
        .arg(std::env::current_exe().ok()?)
        .args(words)
        .output()
        .ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stderr).into())
}

fn instructions(subject: &str, workload: &str, rounds: usize) -> Option<usize> {
    let said =
        under_callgrind(&["--callgrind-out-file=/dev/null"], &["count", subject, workload, &rounds.to_string()])?;
    said.split_once("Collected :")?.1.split_whitespace().next()?.parse().ok()
}

pub fn print() {
    println!("Instructions for an allocation and its free, or for a buffer that doubles from 8 bytes to 1 MiB");
    println!("{:<12}{}", "", WORKLOADS.map(|(name, ..)| format!("{name:>13}")).concat());
    for subject in SUBJECTS {
        let cells = WORKLOADS.map(|(workload, rounds, each)| {
            let [short, long] = [rounds, 2 * rounds]
                .map(|rounds| instructions(subject, workload, rounds).expect("valgrind can run this program"));
            format!("{:>13.1}", long.saturating_sub(short) as f64 / (rounds * each) as f64)
        });
        println!("{subject:<12}{}", cells.concat());
    }
    println!();
}

//! How much memory exact runs can fill. With `--nocapture`, the tests print their figures.

mod common;

use common::{ANY, free, free_exact, resize, with_cpus_and};
use flagstone_buddy::{Buddy, Page};
use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

const PAGE: usize = 4096;

/// 128 MiB, less the descriptors.
const FRAMES: std::ops::Range<usize> = 513..32768;

/// A heap's use of pages. Above 8 KiB a block is an exact run. Below, it gets a block of order 0 to 2
/// as often as its size would fill one, as if that were a new slab.
#[derive(Clone, Copy)]
enum Block {
    Run(&'static Page, usize),
    Small(Option<&'static Page>),
}

struct Heap {
    buddy: Buddy,
    random: TestRng,
}

impl Heap {
    fn new(seed: u8) -> Self {
        Self {
            buddy: with_cpus_and(Buddy::ungrouped(), FRAMES),
            random: TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]),
        }
    }

    fn alloc(&mut self, size: usize) -> Option<Block> {
        if size > 2 * PAGE {
            let len = size.div_ceil(PAGE);
            return Some(Block::Run(self.buddy.alloc_exact(len, 1, ANY).ok()?, len));
        }
        let order = self.random.random_range(0..3).max(u8::from(size > PAGE));
        let needs_slab = self.random.random_range(0..PAGE << order) < size;
        Some(Block::Small(if needs_slab { Some(self.buddy.alloc(order, ANY.cpu(0)).ok()?) } else { None }))
    }

    fn free(&self, block: Block) {
        match block {
            Block::Run(run, len) => free_exact(&self.buddy, run, len).unwrap(),
            Block::Small(slab) => slab.into_iter().for_each(|slab| free(&self.buddy, slab, Some(0)).unwrap()),
        }
    }

    fn realloc(&mut self, block: Block, size: usize) -> Option<Block> {
        match block {
            Block::Run(run, len)
                if size > 2 * PAGE && resize(&self.buddy, run, len, size.div_ceil(PAGE), ANY).is_ok() =>
            {
                Some(Block::Run(run, size.div_ceil(PAGE)))
            }
            _ => self.alloc(size).inspect(|_| self.free(block)),
        }
    }

    /// One step of talc's test of heap efficiency, with `largest` for its 100,000 bytes.
    fn step(&mut self, live: &mut Vec<Block>, largest: usize) -> Option<()> {
        let which = self.random.random_range(0..live.len().max(1));
        match self.random.random_range(0..10) {
            0 if !live.is_empty() => self.free(live.swap_remove(which)),
            1..5 if !live.is_empty() => {
                let size = self.random.random_range(1..largest);
                live[which] = self.realloc(live[which], size)?;
            }
            _ => {
                let cap = self.random.random_range(16..10_000);
                let size = self.random.random_range(4..cap);
                live.push(self.alloc(size)?);
            }
        }
        Some(())
    }

    /// The percentage of the frames that is in use at the first failure.
    fn fill(mut self, largest: usize) -> f64 {
        let mut live = Vec::new();
        while self.step(&mut live, largest).is_some() {}
        self.buddy.validate().unwrap();
        100.0 - 100.0 * self.buddy.free_frames() as f64 / FRAMES.len() as f64
    }
}

#[test]
fn random_resizing_fills_nearly_all_frames_before_the_first_failure() {
    for (largest, least) in [(30_000, 95.0), (100_000, 93.5), (1_000_000, 84.0)] {
        let shares = [1, 2, 3, 4].map(|seed| Heap::new(seed).fill(largest));
        println!("up to {largest} bytes: {shares:.1?}");
        assert!(shares.iter().all(|&share| share >= least));
    }
}

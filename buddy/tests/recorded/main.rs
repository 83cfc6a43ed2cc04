//! Replays what Linux's page allocator was recorded to do. The README beside this file has the format.

#[path = "../common/mod.rs"]
mod common;

use common::{ANY, add, free, region};
use flagstone_buddy::{Buddy, CpuPages, MigrateType, PAGEBLOCK_FRAMES, Page, Zone, min_free_kbytes};

const PAGE_KBYTES: usize = 4;

const TYPE_NAMES: [&str; 3] = ["unmovable", "movable", "reclaimable"];

/// The number after `key=`, among some words.
fn value(words: &str, key: &str) -> Option<usize> {
    words.split_whitespace().find_map(|word| word.strip_prefix(key)?.strip_prefix('=')?.parse().ok())
}

fn with_commas(numbers: impl IntoIterator<Item = usize>) -> String {
    numbers.into_iter().map(|number| number.to_string()).collect::<Vec<_>>().join(",")
}

/// One run. The recorded zone is on node 0, and the rest of the machine, which shares the reserve, on node 1.
struct Run {
    buddy: Buddy,
    frames: usize,
    cpus: usize,
    kept: Vec<&'static Page>,
}

impl Run {
    /// Builds the zone that Linux describes, and describes it in turn.
    fn start(recorded: &str) -> (Self, String) {
        let [frames, machine, cpus] = ["frames", "machine_pages", "cpus"].map(|key| value(recorded, key).unwrap());
        let buddy = Buddy::new();
        buddy.set_cpus((0..cpus).map(|_| CpuPages::new()).collect::<Vec<_>>().leak()).unwrap();
        buddy.add(region(0..frames, 0, Zone::Normal).unwrap()).unwrap();
        let mut released = String::new();
        for range in recorded.lines().filter_map(|line| line.strip_prefix("released=")) {
            let (start, end) = range.split_once("..").unwrap();
            buddy.release(start.parse().unwrap()..end.parse().unwrap()).unwrap();
            released += &format!("\nreleased={range}");
        }
        add(&buddy, frames..frames + machine - buddy.total_frames(), 1, Zone::Normal);
        let kbytes = min_free_kbytes(buddy.total_frames() * PAGE_KBYTES);
        buddy.set_reserve(kbytes / PAGE_KBYTES);

        let zone = buddy.zones().next().unwrap();
        let answer = format!(
            "frames={frames} managed={} machine_pages={} min_free_kbytes={kbytes} cpus={cpus} \
             pageblock={PAGEBLOCK_FRAMES}\nmin={} low={} high={} batch={} percpu_high={}{released}",
            zone.managed,
            buddy.total_frames(),
            zone.marks.min,
            zone.marks.low,
            zone.marks.high,
            zone.cpu_batch,
            zone.cpu_limit,
        );
        (Self { buddy, frames, cpus, kept: Vec::new() }, answer)
    }

    fn answer(&mut self, command: &str) -> String {
        match command.split(' ').collect::<Vec<_>>()[..] {
            ["alloc_pages", order, ..] => self.alloc(order.parse().unwrap(), command),
            ["free_pages", count, which, _] => self.free(count.parse().unwrap(), which, value(command, "cpu")),
            ["show"] => self.show(),
            ["drain"] => {
                self.buddy.drain();
                String::new()
            }
            _ => panic!("no such command: {command}"),
        }
    }

    fn alloc(&mut self, order: u8, command: &str) -> String {
        let named = TYPE_NAMES.iter().position(|&name| command.split(' ').any(|word| word == name));
        let request = ANY.without_draining().cpu(value(command, "cpu").unwrap());
        let request = named.map_or(request, |number| request.migrate_type(MigrateType::ALL[number]));
        let blocks: Vec<_> =
            (0..value(command, "count").unwrap()).map_while(|_| self.buddy.alloc(order, request).ok()).collect();
        self.kept.extend(&blocks);
        let frame = blocks.last().map(|block| format!(" frame={}", block.frame()));
        format!("allocated={}{}", blocks.len(), frame.unwrap_or_default())
    }

    fn free(&mut self, count: usize, which: &str, cpu: Option<usize>) -> String {
        let all = 0..self.kept.len();
        let chosen: Vec<_> = match which {
            "oldest" => all.take(count).collect(),
            "newest" => all.rev().take(count).collect(),
            every => all.step_by(value(every, "every").unwrap()).take(count).collect(),
        };
        let mut kept: Vec<_> = self.kept.drain(..).map(Some).collect();
        chosen.iter().for_each(|&index| free(&self.buddy, kept[index].take().unwrap(), cpu).unwrap());
        self.kept.extend(kept.into_iter().flatten());
        format!("freed={}", chosen.len())
    }

    fn show(&self) -> String {
        self.buddy.validate().unwrap();
        let types = MigrateType::ALL.map(|migrate_type| {
            let blocks = self.buddy.type_info(0, Zone::Normal, migrate_type).free_blocks;
            format!("{}={}", TYPE_NAMES[migrate_type as usize], with_commas(blocks))
        });
        let parked = with_commas((0..self.cpus).map(|cpu| self.buddy.cpu_frames(0, Zone::Normal, cpu)));
        let initial = |frame| &TYPE_NAMES[self.buddy.page(frame).unwrap().pageblock_type() as usize][..1];
        let pageblocks: String = (0..self.frames).step_by(PAGEBLOCK_FRAMES).map(initial).collect();
        format!("{} percpu={parked} pageblocks={pageblocks}", types.join(" "))
    }
}

/// Returns how many steps there were.
fn replay(transcript: &str) -> usize {
    let mut run = None;
    let steps = transcript.split("> ").skip(1).enumerate().map(|(number, step)| {
        let (command, recorded) = step.split_once('\n').unwrap();
        let answer = if command == "zone" {
            let (new, answer) = Run::start(recorded);
            run = Some(new);
            answer
        } else {
            run.as_mut().unwrap().answer(command)
        };
        assert_eq!(answer, recorded.trim_end(), "step {number}: {command}");
    });
    steps.fold(0, |count, ()| count + 1)
}

#[test]
fn unmovable_requests_get_the_frames_that_linux_gave() {
    assert!(replay(include_str!("buddy.txt")) > 2000);
}

#[test]
fn requests_of_three_types_get_the_frames_that_linux_gave() {
    assert!(replay(include_str!("buddy-types.txt")) > 2000);
}

//! Times whole programs on each allocator, each run in a fresh process.

mod allocators;
mod platform;

use std::process::Command;
use std::{env, fs};

use allocators::{NAMES, VARIABLE};
use flagstone_programs::PROGRAMS;

const ROUNDS: usize = 15;

/// What a run reports.
#[derive(Clone, Copy)]
struct Run {
    result: f64,
    /// The CPU time of all its threads, in user and kernel mode. Other work on the machine adds less
    /// to that than to the wall time.
    milliseconds: f64,
    /// The most memory that it has had resident.
    mebibytes: f64,
}

fn run_here(name: &str) {
    let (_, program) = PROGRAMS.iter().find(|(known, _)| *known == name).expect("there is such a program");
    let result = program();
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    let status = fs::read_to_string("/proc/self/status").expect("this is Linux");
    let peak = status.split_once("VmHWM:").and_then(|(_, rest)| rest.split_whitespace().next());
    println!("{result} {} {}", time.tv_sec as f64 * 1e3 + time.tv_nsec as f64 / 1e6, peak.expect("it has a peak"));
}

fn run_apart(program: &str, allocator: &str) -> Run {
    let mut command = Command::new(env::current_exe().expect("this program has a path"));
    command.args(["run", program]).env(&*VARIABLE.to_string_lossy(), allocator);
    let output = command.output().expect("this program can start itself");
    assert!(output.status.success(), "{program} failed on {allocator}");
    let words = String::from_utf8_lossy(&output.stdout);
    let figures = Vec::from_iter(words.split_whitespace().map(|word| word.parse().expect("it is a number")));
    Run { result: figures[0], milliseconds: figures[1], mebibytes: figures[2] / 1024.0 }
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures = Vec::from_iter(figures);
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// So many of the allocators are ours.
const OURS: usize = 2;

/// The allocators take turns, and ratios are taken within a round, so that a busy spell on the machine
/// is not one allocator's alone.
fn print(rounds: usize) {
    println!("Whole programs: Tuned's CPU time, that over each peer's, and MiB resident; medians of {rounds} rounds");
    let results = PROGRAMS.map(|(program, _)| {
        let rounds = Vec::from_iter((0..rounds).map(|_| NAMES.map(|allocator| run_apart(program, allocator))));
        assert!(
            rounds.as_flattened().iter().all(|run| run.result == rounds[0][0].result),
            "{program}'s results differ"
        );
        (program, rounds)
    });
    let peers = &NAMES[OURS..];
    for (ours, name) in NAMES[..OURS].iter().enumerate() {
        let ratios = String::from_iter(peers.iter().map(|peer| format!("{:>12}", format!("/ {peer}"))));
        let sizes = String::from_iter(peers.iter().map(|peer| format!("{peer:>10}")));
        println!("{:<14}{:>6}{ratios}{:>10}{sizes}", format!("As {name}"), "ms", "MiB");
        let mut products = [1.0; NAMES.len() - OURS];
        for (program, rounds) in &results {
            print!("{program:<14}{:>6.0}", median(rounds.iter().map(|runs| runs[ours].milliseconds)));
            for (peer, product) in (OURS..).zip(&mut products) {
                let ratio = median(rounds.iter().map(|runs| runs[ours].milliseconds / runs[peer].milliseconds));
                *product *= ratio;
                print!("{ratio:>12.2}");
            }
            for allocator in [ours].into_iter().chain(OURS..NAMES.len()) {
                print!("{:>10.0}", median(rounds.iter().map(|runs| runs[allocator].mebibytes)));
            }
            println!();
        }
        let means = products.map(|product| format!("{:>12.2}", product.powf(1.0 / PROGRAMS.len() as f64)));
        println!("{:<20}{}\n", "geometric mean", means.concat());
    }
}

fn main() {
    let words = Vec::from_iter(env::args().skip(1));
    match Vec::from_iter(words.iter().map(String::as_str))[..] {
        [] => print(ROUNDS),
        ["run", program] => run_here(program),
        [rounds] => print(rounds.parse().expect("it is a number of rounds")),
        _ => panic!("expected a number of rounds, or nothing"),
    }
}

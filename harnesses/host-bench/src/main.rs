//! The benchmarks that run on the host, through `GlobalAlloc`, with the peers in the same run.

mod counts;
mod memory;
mod threads;
mod wall;
mod workloads;
mod worst;

fn main() {
    let words: Vec<_> = std::env::args().skip(1).collect();
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] => [counts::print, || worst::print(&worst::SUBJECTS), memory::print, wall::print]
            .iter()
            .for_each(|print| print()),
        ["counts"] => counts::print(),
        ["worst"] => worst::print(&worst::SUBJECTS),
        ["worst", subject] => worst::print(&[subject]),
        ["case", subject, case] => worst::run(subject, case),
        ["memory"] => memory::print(),
        ["wall"] => wall::print(),
        ["count", subject, workload, rounds] => counts::run(subject, workload, rounds.parse().expect("it is a number")),
        _ => panic!("expected counts, worst, memory, wall, or nothing for all four"),
    }
}

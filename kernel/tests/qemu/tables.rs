//! `slabinfo` and `slabtop`.

use crate::harness::*;

/// The words of each line, after some lines of headings.
fn rows(output: &str, headings: usize) -> Vec<Vec<&str>> {
    output.lines().skip(headings).map(|line| line.split_whitespace().collect()).collect()
}

#[test]
fn slabtop_has_slabinfo_s_figures_with_the_largest_first() {
    // More caches than are sorted at a time.
    let caches: String = (1..=150).map(|n| format!("create c{n} {} nomerge; alloc c{n} {}\n", 8 * n, n % 40)).collect();
    let script = file(format!("{caches}slabinfo; slabtop"));
    for allocator in ["slab", "slub"] {
        let run = boot(allocator, &[("APPEND", "selftest=0 slab_reap=0"), ("SCRIPT", path(&script))]).exits(0);
        let (info, top) = (rows(run.outputs("slabinfo")[0], 2), rows(run.outputs("slabtop")[0], 7));
        let number = |word: &str| word.trim_end_matches('K').parse::<usize>().unwrap();
        assert!(top.len() == info.len() && top.iter().rev().is_sorted_by_key(|row| number(row[6])), "{}", run.text);
        for line in &info {
            let row = top.iter().find(|row| row[7] == line[0]).unwrap();
            assert_eq!([row[0], row[1], row[4], row[5]], [line[2], line[1], line[14], line[4]]);
            assert_eq!(number(row[6]), 4 * number(line[14]) * number(line[5]));
        }
        let [active, total] = [1, 2].map(|column| info.iter().map(|line| number(line[column])).sum::<usize>());
        let heading = "\n\n  OBJS ACTIVE  USE OBJ SIZE  SLABS OBJ/SLAB CACHE SIZE NAME\n";
        let totals = format!(" Active / Total Objects (% used)    : {active} / {total} (");
        run.says(&[
            &totals,
            " Active / Total Size (% used)       : ",
            " Minimum / Average / Maximum Object : ",
            heading,
        ]);
    }
}

#[test]
fn a_pattern_chooses_the_caches() {
    let commands = "create one 200; create twin 200; slabinfo twin; slabinfo kmalloc-?2; slabtop monitor; slabtop zz";
    let run = monitor("slub", "", commands).says(&["error: no cache's name matches 'zz'"]);
    let names = |command, nth: usize, headings, column: usize| {
        let mut names: Vec<_> = rows(run.outputs(command)[nth], headings).iter().map(|row| row[column]).collect();
        names.sort();
        names
    };
    assert_eq!([names("slabinfo", 0, 2, 0), names("slabinfo", 1, 2, 0)], [["one"], ["kmalloc-32"]]);
    assert_eq!(names("slabtop", 0, 7, 7), ["monitor_cache", "monitor_group"]);
}

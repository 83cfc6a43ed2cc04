//! The commands on the page allocator.

use crate::harness::*;

/// The free blocks of each order, over all zones.
fn free_blocks(buddyinfo: &str) -> [usize; 11] {
    let count = |line: &str, order: usize| line.split_whitespace().nth(4 + order).unwrap().parse::<usize>().unwrap();
    std::array::from_fn(|order| buddyinfo.lines().map(|line| count(line, order)).sum())
}

#[test]
fn meminfo_accounts_for_every_page() {
    for allocator in ALLOCATORS {
        let work = "create a 64; alloc a 5000 cpu=2; kmalloc 9M; kmalloc 20k; alloc_pages 3; alloc_pages 0 node=1";
        let commands = format!("meminfo; {work}; meminfo; buddyinfo; free a all; free_pages $; meminfo");
        let run = boot(allocator, &[("NUMA", "2"), ("APPEND", "selftest=0 slab_reap=0"), ("CMD", &commands)]).exits(0);
        for output in run.outputs("meminfo") {
            let sum = |keys: &[&str]| keys.iter().map(|key| figure(output, &format!("{key}_pages"))).sum::<usize>();
            assert_eq!(sum(&["free", "slab", "monitor", "alloc"]), sum(&["total"]), "{allocator}: {output}");
            assert_eq!([sum(&["boot", "total"]), sum(&["ram"])], [1 << 18; 2]);
        }
        assert_eq!(run.figures("meminfo", "monitor_pages"), [0, 11, 1]);
        assert_eq!(run.figures("meminfo", "alloc_pages"), [0, 9, 8]);
        let listed: usize = (0..).zip(free_blocks(run.outputs("buddyinfo")[0])).map(|(order, n)| n << order).sum();
        assert_eq!(listed + run.figures("meminfo", "percpu_pages")[1], run.figures("meminfo", "free_pages")[1]);
    }
}

#[test]
fn blocks_are_aligned_come_from_where_they_are_asked_and_merge_again() {
    let orders = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 0, 0, 0, 3, 3];
    let each =
        |line: fn(usize, usize) -> String| (0..).zip(orders).map(|(n, order)| line(n, order)).collect::<String>();
    let allocs = each(|n, order| format!("alloc_pages {order} node=1; let b{n}\n"));
    let frees = each(|n, _| format!("free_pages $b{n} cpu=1\n"));
    let script =
        file(format!("buddyinfo\n{allocs}{frees}buddyinfo; validate; alloc_pages 0 cpu=3; alloc_pages 0 cpu=3 dma"));
    let variables = [("MEM", "8G"), ("NUMA", "2"), ("APPEND", "selftest=0 slab_reap=0"), ("SCRIPT", path(&script))];
    let run = boot("slab", &variables).exits(0);
    for (output, order) in run.outputs("alloc_pages").into_iter().zip(orders) {
        assert_eq!([figure(output, "phys") % (4096 << order), figure(output, "order")], [0, order]);
    }
    assert_eq!(run.figures("alloc_pages", "node"), [&[1; 17][..], &[0]].concat());
    assert!(run.figures("alloc_pages", "phys")[17] < 1 << 32);
    assert_eq!(run.outputs("buddyinfo")[0], run.outputs("buddyinfo")[1]);
}

#[test]
fn only_an_atomic_request_gets_the_reserve_and_every_block_is_found_again() {
    let fill: String = (0..11).rev().map(|order| format!("alloc_pages {order}\n").repeat(16)).collect();
    let script = file(format!("{fill}meminfo; alloc_pages 0 atomic"));
    let run = boot("slub", &[("MEM", "64M"), ("APPEND", "selftest=0"), ("SCRIPT", path(&script))]);
    assert_eq!(run.figures("meminfo", "free_pages"), run.figures("meminfo", "reserve_pages"));
    run.says(&["error: out of memory", "> alloc_pages 0 atomic\naddr="]);

    // More blocks than the monitor's table has chains, given back the oldest first.
    let allocs = "alloc_pages 1\n".repeat(600);
    let boot = |script| boot("slub", &[("APPEND", "selftest=0"), ("SCRIPT", path(&file(script)))]).exits(0);
    // The initrd has the same length each time, so that the blocks are the same.
    let script = |frees: String| format!("{allocs}{frees:20000}meminfo");
    let blocks = boot(script(String::new())).figures("alloc_pages", "addr");
    let run = boot(script(blocks.iter().map(|block| format!("free_pages {block:#x}\n")).collect()));
    assert_eq!(run.figures("meminfo", "alloc_pages"), [0]);
}

#[test]
fn free_pages_takes_only_what_alloc_pages_gave() {
    let before = "kmalloc 64k; let large; alloc_pages 2; let freed; alloc_pages 2; let kept; free_pages $freed";
    let refused = [
        "free_pages $large",
        "free_pages $freed",
        "free_pages $+4k",
        "free_pages $+1",
        "free_pages 0",
        "kfree $",
        "krealloc $ 8",
        "alloc_pages 11",
        "alloc_pages 0 node=1",
        "buddymap 0",
    ];
    let commands = format!("{before}; buddyinfo; {}; buddyinfo; free_pages $kept", refused.join("; "));
    let run = monitor("slub", "slab_debug", &commands).says(&["give it to free_pages", "freed_pages=4\nexit 2"]);
    assert_eq!(run.text.matches("\nerror: ").count(), refused.len(), "{}", run.text);
    assert_eq!(run.outputs("buddyinfo")[0], run.outputs("buddyinfo")[1]);
}

#[test]
fn explain_tells_each_split_and_merge_with_the_buddy_s_address() {
    // SLOB takes nothing from a node that has no core, so all its blocks are whole.
    let commands = "explain on; alloc_pages 2 node=1; free_pages $; kmalloc 1M node=1; kfree $";
    let run = boot("slob", &[("SMP", "1"), ("NUMA", "2"), ("APPEND", "selftest=0"), ("CMD", commands)]).exits(0);
    let block = run.figures("alloc_pages", "addr")[0];
    let buddy = |order: usize| block + (4096 << order);
    let split = |order| format!("buddy: split {block:#x} to order {order}; its buddy {:#x} is free\n", buddy(order));
    let merge = |order| format!("buddy: merged {block:#x} with its buddy {:#x} to order {}\n", buddy(order), order + 1);
    let taken = format!("buddy: took {block:#x} off the free list of order 10\n");
    let put = format!("buddy: put {block:#x} on the free list of order 10");
    let down_to = |order| taken.clone() + &(order..10).rev().map(split).collect::<String>();
    let up_from = |order| (order..10).map(merge).collect::<String>() + &put;
    run.says(&[&down_to(2), &up_from(2), "kmalloc: 256 pages", &down_to(8), "kfree: 256 pages", &up_from(8)]);
}

#[test]
fn buddymap_draws_the_lists_and_each_block_beside_its_buddy() {
    let commands = "alloc_pages 7; buddymap $+5; buddymap; buddyinfo";
    let run = monitor("slab", "", commands).exits(0);
    let block = *run.figures("alloc_pages", "addr").last().unwrap();
    let [around, lists] = run.outputs("buddymap")[..] else { panic!("{}", run.text) };
    assert!(around.starts_with(&format!("addr={block:#x} order=7 state=allocated")), "{around}");
    let rows: Vec<_> = around.lines().filter(|line| line.starts_with("order ")).collect();
    let buddies: Vec<_> = rows.iter().map(|row| figure(row, "buddy")).collect();
    assert_eq!(buddies, [7, 8, 9].map(|order| (block >> (12 + order) ^ 1) << (12 + order)));
    assert!(rows[0].contains("[################]"), "{around}");
    assert!(rows.iter().all(|row| !row.ends_with("free") || row.contains("................")), "{around}");
    let counts = lists.lines().skip(2).map(|row| row.split_whitespace().nth(2).unwrap().parse::<usize>().unwrap());
    assert!(counts.eq(free_blocks(run.outputs("buddyinfo")[0])), "{}", run.text);
    assert!(around.lines().chain(lists.lines()).all(|line| line.len() <= 80), "{}", run.text);
}

#[test]
fn running_out_says_that_the_free_pages_are_the_reserve_and_who_may_use_it() {
    let ordinary = "alloc a 100000; meminfo; kmalloc 64k; alloc_pages 0";
    let commands = format!("create a 4096; {ordinary}; alloc a 1000 atomic; alloc_pages 0 memalloc");
    let run = boot("slab", &[("MEM", "32M"), ("APPEND", "selftest=0 slab_reap=0"), ("CMD", &commands)]);
    let free = run.figures("meminfo", "free_pages")[0];
    let error =
        format!("error: out of memory: {free} free pages are the reserve, which only atomic and memalloc may use");
    run.says(&[&error, &error, &error, "which only memalloc may use", "> alloc_pages 0 memalloc\naddr="]);
}

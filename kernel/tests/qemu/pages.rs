//! The commands on the page allocator.

use crate::harness::*;

/// The free blocks of each order, over all zones.
fn free_blocks(buddyinfo: &str) -> [usize; 11] {
    let count = |line: &str, order: usize| line.split_whitespace().nth(4 + order).unwrap().parse::<usize>().unwrap();
    std::array::from_fn(|order| buddyinfo.lines().map(|line| count(line, order)).sum())
}

/// The words of a line that are decimal numbers.
fn numbers(line: &str) -> Vec<usize> {
    line.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

/// The number after each of `zoneinfo`'s lines that start so.
fn zone_figures(zoneinfo: &str, name: &str) -> Vec<usize> {
    zoneinfo.lines().filter_map(|line| line.trim().strip_prefix(name)?.strip_prefix(' ')).flat_map(numbers).collect()
}

/// Runs commands on a machine whose node 1 has 16 pageblocks and no core. SLOB takes nothing from it.
fn with_an_idle_node(commands: &str) -> Run {
    boot("slob", &[("SMP", "1"), ("NUMA", "2"), ("MEM", "128M"), ("APPEND", "selftest=0"), ("CMD", commands)]).exits(0)
}

#[test]
fn zoneinfo_has_linuxs_marks_batches_and_limits() {
    let run = boot("slub", &[("MEM", "3200M"), ("APPEND", "selftest=0"), ("CMD", "zoneinfo; meminfo")]).exits(0);
    let figures = |name| zone_figures(run.outputs("zoneinfo")[0], name);
    // The DMA zone has the 3 GiB below 4 GiB, and the normal one has the rest.
    assert_eq!([figures("present"), figures("start_pfn:")], [[3 << 18, 128 << 8], [1 << 18, 1 << 20]]);
    let total: usize = figures("managed").iter().sum();
    for (zone, (managed, batch)) in figures("managed").into_iter().zip([63, 3]).enumerate() {
        let min = (16 * 4 * total).isqrt() / 4 * managed / total;
        let step = (min / 4).max(managed / 1000);
        assert_eq!(["min", "low", "high"].map(|mark| figures(mark)[zone]), [min, min + step, min + 2 * step]);
        assert_eq!(figures("batch:")[4 * zone..][..4], [batch; 4]);
        assert_eq!(figures("high:")[4 * zone..][..4], [((min + step) / 4).max(4 * batch); 4]);
    }
    let free: usize = [figures("pages free"), figures("count:")].concat().iter().sum();
    assert_eq!([total, free], ["total_pages", "free_pages"].map(|key| run.figures("meminfo", key)[0]));
}

#[test]
fn a_percpu_block_comes_with_a_batch_and_goes_back_to_the_list_of_the_cpu_that_frees_it() {
    let commands = "alloc_pages 0 movable percpu cpu=1; zoneinfo; free_pages $ cpu=2; zoneinfo; \
        alloc_pages 0 movable percpu cpu=2; alloc_pages 0 movable cpu=1; free_pages $ cpu=1; zoneinfo";
    let run = monitor("slob", "", &format!("explain on; {commands}")).exits(0);
    let counts: Vec<_> = run.outputs("zoneinfo").iter().map(|output| zone_figures(output, "count:")).collect();
    assert_eq!(counts.iter().map(|count| &count[1..]).collect::<Vec<_>>(), [[62, 0, 0], [62, 1, 0], [62, 0, 0]]);
    let blocks = run.figures("alloc_pages", "addr");
    assert_eq!(blocks[0], blocks[1]);
    run.says(&["gave a CPU's list 63 blocks", "off a CPU's list of order 0", "on a CPU's list of order 0"]);
}

#[test]
fn explain_buddymap_and_pagetypeinfo_show_steals_with_and_without_a_claim() {
    // Descriptors have a quarter of the last pageblock. Only a quarter of the one before is left to steal.
    let fill = [&[10; 13][..], &[9, 8, 9, 8]].concat();
    let fill: String = fill.iter().map(|order| format!("alloc_pages {order} movable node=1; ")).collect();
    let run = with_an_idle_node(&format!(
        "explain on; alloc_pages 10 reclaimable node=1; {fill} alloc_pages 0 node=1; \
        buddymap $; buddymap; pagetypeinfo"
    ));
    assert_eq!(run.text.matches("buddy: the pageblock").count(), 1, "{}", run.text);
    run.says(&[
        "no reclaimable block will do; stole 1024 free pages from movable",
        "was movable, and is now reclaimable",
        "no unmovable block will do; stole 256 free pages from movable",
        "state=allocated type=unmovable\npageblock=movable",
        "Node 1, zone DMA",
        "    7   512K       1 u ",
        " rmmmmmmmmmmmmmMm\n",
        "Node    1, zone      DMA, type    Unmovable      1      1      1      1      1      1      1      1      0 ",
        "Number of blocks type     Unmovable      Movable  Reclaimable \n",
        "Node 1, zone      DMA            0           15            1 \n",
    ]);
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
    let mut counts = [0; 11];
    for row in lists.lines().skip(2).take_while(|row| row.starts_with(' ')).map(numbers) {
        counts[row[0]] += row[1];
    }
    assert_eq!(counts, free_blocks(run.outputs("buddyinfo")[0]), "{}", run.text);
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

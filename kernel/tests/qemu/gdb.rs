//! A real gdb on the gdbstub.

use std::process::Command;

use crate::harness::*;

fn arguments(commands: &[&str]) -> String {
    format!("GDB_ARGS=-batch {}", commands.iter().map(|command| format!("-ex '{command}' ")).collect::<String>())
}

#[test]
fn make_gdb_steps_before_the_mmu_watches_the_bootstrap_and_follows_every_core() {
    let commands = [
        "info breakpoints",
        "break flagstone_boot::entry::map_image",
        "continue",
        "next",
        "next",
        "print/x load",
        "backtrace",
        "delete",
        "break kmem_cache_init",
        "continue",
        "backtrace",
        "frame function mm_init",
        "print config.merge",
        "kmem state",
        "delete",
        "kmem watch",
        "continue",
        "kmem state",
        "continue",
        "kmem state",
        "delete",
        "break kmem_cache_init_late",
        "continue",
        "kmem state",
        "delete",
        "break flagstone::cores::tick if $_thread == 3",
        "continue",
        "backtrace",
        "kmem state",
    ];
    // The seed tells this QEMU from those of other tests.
    let seed = std::process::id();
    let run = make(&["gdb", "APPEND=selftest=0", &format!("CMD=stress 1 seed={seed}"), &arguments(&commands)]);
    run.says(&["No breakpoints", "boot/src/entry.rs", "= 0x40200000", "primary_entry"])
        .says(&[
            "slab/src/backend/slab/mod.rs",
            "mm_init",
            "start_kernel",
            "= true",
            "slab_state=DOWN",
            "from DOWN to PARTIAL",
            "at slab/src/heap/bootstrap.rs",
            "slab_state=PARTIAL\n",
            "slab_state=PARTIAL_NODE",
            "slab_state=UP",
        ])
        .says(&["Thread 3", "irq::handle", "secondary_main", "slab_state="]);
    let left = finish(Command::new("sh").args(["-c", &format!("ps -A -ww -o args | grep -c '[s]eed={seed}'")]), "");
    assert_eq!(left.text.trim(), "0");
}

#[test]
fn kmem_finds_the_heap_that_the_image_or_the_command_line_names() {
    let gdb = |variables: &[&str], commands: &[&str]| {
        finish(Command::new("make").arg("gdb").args(variables).arg(arguments(commands)).env("GDB_BUILD", "release"), "")
    };
    let commands = ["break start_kernel", "continue", "kmem watch", "continue", "kmem state"];
    gdb(&["ALLOCATOR=slub"], &commands).says(&["slab_state=PARTIAL"]);
    let commands = ["break kmem_cache_init_late", "continue", "kmem state", "kmem cache kmem_cache_node"];
    gdb(&["ALLOCATOR=slab", "APPEND=allocator=slub"], &commands).says(&["slab_state=UP", "name=kmem_cache_node"]);
}

#[test]
fn kmem_prints_what_the_kernel_prints_even_after_a_panic() {
    for allocator in ALLOCATORS {
        let script = "create a 200; alloc a 500 cpu=1; free a 300 oldest cpu=2; kmalloc 100; kmalloc 100; kfree $ cpu=3; whatis $; slabinfo; buddyinfo; crash panic";
        let variables = [("APPEND", "selftest=0 slab_reap=0 slab_stats=1"), ("NUMA", "2"), ("CMD", script)];
        let kernel = boot(allocator, &variables);
        let whatis = format!("kmem whatis {}", value(kernel.outputs("whatis")[0], "addr"));
        let commands = [
            "break kernel_panic",
            "continue",
            "echo ----\\n",
            "kmem slabinfo",
            "kmem buddyinfo",
            &whatis,
            &whatis.replace("whatis", "slab"),
            "kmem cache a",
            "kmem validate",
        ];
        let run = finish(
            Command::new("make")
                .args(["gdb", &format!("ALLOCATOR={allocator}"), &arguments(&commands)])
                .envs(variables)
                .env("GDB_BUILD", "release"),
            "",
        );
        let seen =
            Run { text: run.text.split_once("----\n").unwrap_or_else(|| panic!("{}", run.text)).1.into(), status: 0 };
        let state = format!(
            "state=free{}",
            kernel.outputs("whatis")[0].lines().next().unwrap().split_once("state=free").unwrap().1
        );
        seen.says(&[run.outputs("slabinfo")[0], run.outputs("buddyinfo")[0], &state, "s_mem=", "name=a", "errors=0"]);
    }
}

#[test]
fn every_core_s_backtrace_reaches_its_start_through_large_frames_and_interrupts() {
    let commands = ["break kernel_panic", "continue", "thread apply all -ascending backtrace -frame-arguments none"];
    for build in ["gdb", "release"] {
        let variables = ["gdb", "SMP=3", "APPEND=selftest=0", "CMD=crash panic cpu=1", &arguments(&commands)];
        let run = finish(Command::new("make").args(variables).env("GDB_BUILD", build), "");
        assert!(!run.text.contains("Backtrace stopped"), "{}", run.text);
        let first = ["CPU#0", "start_kernel", "in primary_entry"];
        let second = ["CPU#1", "monitor::crash", "cores::idle", "in secondary_entry"];
        run.says(&[&first[..], &second, &["CPU#2", "cores::idle", "in secondary_entry"]].concat());
    }
}

/// The same, with a mark before what each command prints.
fn marked_arguments(commands: &[&str]) -> String {
    arguments(&commands.iter().flat_map(|&command| ["echo ----\\n", command]).collect::<Vec<_>>())
}

/// What each of those commands printed.
fn outputs_of(run: Run, commands: &[&str]) -> Vec<Run> {
    let outputs: Vec<_> = run.text.split("----\n").skip(1).map(|text| Run { text: text.into(), status: 0 }).collect();
    let has_failed = ["Python Exception", "Traceback"].iter().any(|sign| run.text.contains(sign));
    assert!(outputs.len() == commands.len() && !has_failed, "{}", run.text);
    outputs
}

fn all(outputs: &[Run]) -> String {
    outputs.iter().map(|output| &output.text[..]).collect()
}

/// What gdb prints after each of these commands, in the unoptimised kernel.
fn session(allocator: &str, script: &str, commands: &[&str]) -> Vec<Run> {
    let variables =
        [&format!("ALLOCATOR={allocator}"), "APPEND=selftest=0 quiet slab_reap=0", &format!("CMD={script}")];
    outputs_of(make(&[&["gdb", "SMP=2", &marked_arguments(commands)][..], &variables].concat()), commands)
}

#[test]
fn breakpoints_take_linux_s_names() {
    let script = "create a 3000 nomerge; alloc a 200; free a all cpu=1; kmalloc 100; kfree $; alloc_pages 5";
    let slow_paths = [
        ("slab", ["cache_alloc_refill", "cache_grow_begin", "cache_flusharray"], ["::refill<", "::grow<", "::flush<"]),
        (
            "slub",
            ["___slab_alloc", "allocate_slab", "__slab_free"],
            ["slub/ladder.rs", "::grow_by<", "::try_free_to_slab<"],
        ),
        ("sheaves", ["refill_sheaf", "allocate_slab", "sheaf_flush_unused"], ["::fill<", "::grow_by<", "::flush<"]),
    ];
    for (allocator, [refill, grow, flush], [in_refill, in_grow, in_flush]) in slow_paths {
        let stops = [
            ("flagstone::monitor::kept::Kept::make_room", "make_room"),
            ("kmem_cache_alloc", "entry/cache.rs"),
            (refill, in_refill),
            (grow, in_grow),
            ("kmem_cache_free", "entry/cache.rs"),
            (flush, in_flush),
            ("kmalloc", "entry/kmalloc.rs"),
            ("kfree", "entry/kmalloc.rs"),
            ("alloc_pages if order == 5", "order=5"),
        ];
        let breaks = stops.map(|(name, _)| format!("tbreak {name}"));
        let outputs = session(allocator, script, &breaks.iter().flat_map(|set| [set, "continue"]).collect::<Vec<_>>());
        for ((_, place), stop) in stops.into_iter().zip(outputs.into_iter().skip(1).step_by(2)) {
            stop.says(&["hit Temporary breakpoint", place]);
        }
    }
}

fn manual() -> String {
    std::fs::read_to_string(root().join("docs/gdb.md")).unwrap()
}

#[test]
fn every_name_that_the_manual_offers_takes_a_breakpoint() {
    let manual = manual();
    let table = manual.split_once("| For | Names |").unwrap().1.split_once("\n\n").unwrap().0;
    let breaks: Vec<_> = table.split('`').skip(1).step_by(2).map(|name| format!("break {name}")).collect();
    let outputs = session("slab", "", &breaks.iter().map(String::as_str).collect::<Vec<_>>());
    assert!(breaks.len() > 20);
    assert!(outputs.iter().all(|output| output.text.starts_with("Breakpoint ")), "{}", all(&outputs));
}

#[test]
fn the_manual_s_walk_through_the_bootstrap_and_a_refill_prints_what_it_shows() {
    let manual = manual();
    let walk: String = manual.split("```console\n").skip(1).map(|block| block.split_once("```").unwrap().0).collect();
    let mut parts = walk.split("(gdb) ");
    let start = parts.next().unwrap().strip_prefix("$ ").unwrap().trim_end();
    let (commands, shown): (Vec<_>, Vec<_>) = parts.map(|part| part.split_once('\n').unwrap()).unzip();
    let line = format!("{start} \"$0\"");
    let run = finish(Command::new("sh").args(["-c", &line, &marked_arguments(&commands)]), "");
    assert!(commands.len() > 20);
    for (output, shown) in outputs_of(run, &commands).into_iter().zip(shown) {
        output.says(&shown.split(['…', '\n']).collect::<Vec<_>>());
    }
}

#[test]
fn steps_and_backtraces_show_the_allocator_and_nothing_else() {
    let to_pop =
        [&["kmem break a alloc", "continue", "continue", "delete"][..], &["step"; 7], &["backtrace 4"]].concat();
    let onwards = [&["step"; 9][..], &["kmem plumbing show", "tbreak kmem_cache_alloc", "continue", "step", "step"]];
    let outputs = session("slab", "create a 200 nomerge; alloc a 3", &[to_pop, onwards.concat()].concat());
    let (steps, backtrace) = (all(&outputs[4..11]) + &all(&outputs[12..21]), &outputs[11].text);
    let files = |text: &str| {
        let places = text.lines().filter_map(|line| line.rsplit_once(") at slab/src/"));
        places.map(|(_, place)| place.split_once(':').unwrap().0.to_owned()).collect::<Vec<_>>()
    };
    let (pop, ladder, front) = ("raw/slot_stack.rs", "backend/slab/ladder.rs", "entry/cache.rs");
    assert!(outputs[10].text.contains("SlotStack::pop"), "{steps}");
    assert_eq!(files(&steps), [ladder, ladder, pop, ladder, ladder, front], "{steps}");
    assert_eq!(steps.matches(") at ").count(), 6, "{steps}");
    assert_eq!(files(backtrace), [pop, ladder, ladder, front], "{backtrace}");
    assert!(outputs.last().unwrap().text.contains("slab/src/backend/hooks.rs"), "{}", all(&outputs));
}

#[test]
fn kmem_break_stops_once_for_each_call_on_its_cache_and_for_no_other() {
    let others = "create other 64 nomerge; alloc other 9; free other all; kmalloc 8; kfree $";
    let named = "create a 64 nomerge; alloc a 2 cpu=1; alloc a 1 node=0; free a 3";
    let script =
        format!("{others}; {named}; kmalloc 90; kfree $; explain on; kmalloc 90; kfree $; alloc other 1; crash panic");
    let breaks = ["kmem break a alloc", "kmem break a free", "kmem break kmalloc-96", "kmem break a b"];
    // gdb would look at each of the boot's allocations, which takes long.
    let boot = ["tbreak flagstone::start::rest_init", "continue"];
    let commands = [&boot[..], &breaks, &["tbreak kernel_panic"], &["continue"; 11]].concat();
    let outputs = session("slab", &script, &commands).split_off(boot.len());
    let text = all(&outputs);
    assert!(outputs[0].text.contains("no cache called 'a' yet") && outputs[3].text.contains("the form is"), "{text}");
    let hits = text.split(" hit ").skip(1).map(|stop| &stop.split_once("reakpoint ").unwrap().1[..1]);
    assert_eq!(hits.collect::<String>(), "22233345456", "{text}");
}

/// The fields of Linux's `struct kmem_cache` in its order, with those of a CPU's part and a node's in their places.
fn linux_s_fields(allocator: &str) -> String {
    let slub = |cpu: &str, policy: &str, node: &str| {
        format!(
            "{cpu} flags min_partial size object_size reciprocal_size offset {policy} oo min allocflags refcount ctor \
             inuse align red_left_pad name list kobj random remote_node_defrag_ratio random_seq useroffset usersize \
             node list_lock nr_partial partial nr_slabs total_objects full {node}"
        )
    };
    match allocator {
        "slab" => "cpu_cache avail limit batchcount touched entry batchcount limit shared size reciprocal_buffer_size \
             flags num gfporder allocflags colour colour_off freelist_cache freelist_size ctor name list refcount \
             object_size align num_active freemiss obj_offset memcg_params kasan_info random_seq useroffset usersize \
             node list_lock slabs_partial slabs_full slabs_free total_slabs free_slabs free_objects free_limit \
             colour_next shared alien next_reap free_touched"
            .into(),
        "slub" => slub("cpu_slab freelist tid slab partial", "cpu_partial cpu_partial_slabs", ""),
        "sheaves" => slub(
            "cpu_sheaves main size objects spare",
            "sheaf_capacity",
            "barn sheaves_full sheaves_empty nr_full nr_empty",
        ),
        "tuned" => slub("cpu_sheaves main size objects hoard", "sheaf_capacity", ""),
        _ => "object_size size align flags useroffset usersize name refcount ctor list".into(),
    }
}

/// Expressions for `$kmem`, and what they are after 50 objects of 200 bytes have been allocated.
fn fields_after_50(allocator: &str) -> &'static [(&'static str, &'static str)] {
    match allocator {
        "slab" => &[
            ("a.num", "= 20\n"),
            ("a.cpu_cache[0].avail", "= 10\n"),
            ("a->node[0]->total_slabs", "= 3\n"),
            ("a.node[0].slabs_full[2].slab_cache", "<a>"),
            ("kmalloc-64.list.next", "<kmalloc-32>"),
            ("c.freelist_cache", "<kmalloc-32>"),
            ("a.cpu_cache[2]", "a.cpu_cache has 2 elements"),
            ("a.cpu_cache[0].avial", "no field 'avial'; it has avail, limit, batchcount, touched, entry"),
            ("a.cpu_cache.avail", "needs an index"),
            ("a.grown", "slab_stats=0"),
            ("a.num + 1", "expected .field or [number] after a.num"),
            ("b.num", "no cache or global called 'b'; there are slab_state, slab_caches, kmalloc_caches, a, "),
        ],
        "slub" => &[("a.cpu_slab[0].slab.frozen", "= 1\n"), ("a.node[0].total_objects", "= 60\n")],
        "sheaves" => &[("a.sheaf_capacity", "= 60\n"), ("a.cpu_sheaves[0].main.size", "= 10\n")],
        "tuned" => &[("a.cpu_sheaves[1].main.size", "= 0\n")],
        _ => &[("slob_lock", "= 0\n"), ("free_slob_small[0].units", "$")],
    }
}

#[test]
fn each_allocator_s_structures_have_linux_s_fields_in_linux_s_order() {
    for allocator in ALLOCATORS {
        let mut script = vec![
            ("tbreak kmem_cache_init", ""),
            ("continue", "boot.create_"),
            ("next", "boot."),
            ("kmem break a free", ""),
            ("continue", ""),
            ("kmem cache a", "name=a"),
            ("kmem slab object.pointer", "s_mem=0x"),
            ("print *$slab", "slab_cache = 0x"),
            ("print *$page", "node=0 zone=DMA state=allocated"),
            ("print $cache.entry.labels", "= unlocked = {data = list of 1: 0x"),
            ("print flagstone::memory::pages::BUDDY.zones[0]", "{ring of "),
            (r#"print $kmem("a.object_size") + 1"#, "= 201\n"),
            (r#"print $kmem("slab_state")"#, "= FULL"),
        ];
        let fields = fields_after_50(allocator);
        let prints: Vec<_> = fields.iter().map(|(field, _)| format!(r#"print $kmem("{field}")"#)).collect();
        script.extend(prints.iter().zip(fields).map(|(command, &(_, shown))| (&command[..], shown)));
        let commands: Vec<_> = script.iter().map(|&(command, _)| command).chain(["print *$cache"]).collect();
        let mut outputs =
            session(allocator, "create c 1024 ctor; create a 200 nomerge; alloc a 50; free a 1", &commands);
        let names: Vec<_> = linux_s_fields(allocator).split_whitespace().map(|name| format!("{name} = ")).collect();
        outputs.pop().unwrap().says(&names.iter().map(String::as_str).collect::<Vec<_>>());
        for (output, (_, shown)) in outputs.into_iter().zip(script) {
            output.says(&[shown]);
        }
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * The workloads of docs/performance.md, for a Linux kernel. scripts/bench-linux builds this in.
 * It prints a line for each, and then switches the machine off.
 */

#include <linux/gfp.h>
#include <linux/init.h>
#include <linux/printk.h>
#include <linux/reboot.h>
#include <linux/slab.h>
#include <linux/timex.h>
#include <linux/workqueue.h>

#define ALLOCATOR (IS_ENABLED(CONFIG_SLAB) ? "slab" : IS_ENABLED(CONFIG_SLUB) ? "slub" : "slob")

static struct kmem_cache *cache;
static void *held[10000];
static u64 state = 88172645463325252ULL;

/* Each workload returns the counter's ticks. */
#define TIMED(body) ({ u64 start; isb(); start = get_cycles(); body; isb(); get_cycles() - start; })

static u64 pair(void)
{
	struct kmem_cache *from = cache;

	return TIMED(for (int n = 0; n < 200000; n++) kmem_cache_free(from, kmem_cache_alloc(from, GFP_KERNEL)));
}

static u64 kmalloc_pair(void)
{
	size_t size = 100;

	OPTIMIZER_HIDE_VAR(size);
	return TIMED(for (int n = 0; n < 200000; n++) kfree(kmalloc(size, GFP_KERNEL)));
}

static u64 bulk(void)
{
	struct kmem_cache *from = cache;

	return TIMED(for (int n = 0; n < 10000; n++) {
		kmem_cache_alloc_bulk(from, GFP_KERNEL, 16, held);
		kmem_cache_free_bulk(from, 16, held);
	});
}

static long take(void *count)
{
	struct kmem_cache *from = cache;

	return TIMED(for (long n = 0; n < (long)count; n++) held[n] = kmem_cache_alloc(from, GFP_KERNEL));
}

static long give(void *count)
{
	struct kmem_cache *from = cache;

	return TIMED(for (long n = 0; n < (long)count; n++) kmem_cache_free(from, held[n]));
}

static u64 batch(void)
{
	u64 ticks = 0;

	for (int round = 0; round < 5; round++) {
		ticks += take((void *)10000);
		ticks += give((void *)10000);
	}
	return ticks;
}

static u64 remote(void)
{
	u64 ticks = 0;

	for (int round = 0; round < 50; round++) {
		ticks += take((void *)1000);
		ticks += work_on_cpu(1, give, (void *)1000);
	}
	return ticks;
}

static u64 churn(void)
{
	static void *slots[4096];
	u64 x = state;
	u64 ticks = TIMED(for (int n = 0; n < 100000; n++) {
		x ^= x << 13;
		x ^= x >> 7;
		x ^= x << 17;
		kfree(slots[x & 4095]);
		slots[x & 4095] = kmalloc(1 + ((x >> 16) & ((16 << ((x >> 12) & 7)) - 1)), GFP_KERNEL);
	});

	state = x;
	return ticks;
}

static u64 page_pair(void)
{
	return TIMED(for (int n = 0; n < 50000; n++) __free_page(alloc_page(GFP_KERNEL)));
}

static long run_all(void *unused)
{
	static const struct {
		const char *name;
		u64 (*run)(void);
		unsigned int size, pairs;
	} workloads[] = {
		{ "pair", pair, 64, 200000 },
		{ "kmalloc-pair", kmalloc_pair, 64, 200000 },
		{ "bulk-16", bulk, 64, 160000 },
		{ "batch-64", batch, 64, 50000 },
		{ "batch-256", batch, 256, 50000 },
		{ "batch-1024", batch, 1024, 50000 },
		{ "batch-4096", batch, 4096, 50000 },
		{ "churn", churn, 64, 100000 },
		{ "remote", remote, 64, 50000 },
		{ "page-pair", page_pair, 64, 50000 },
	};

	for (int n = 0; n < ARRAY_SIZE(workloads); n++) {
		u64 tenths;

		cache = kmem_cache_create("bench", workloads[n].size, 0, 0, NULL);
		workloads[n].run();
		/* Under -icount shift=0, an instruction is a nanosecond. */
		tenths = workloads[n].run() * (10 * NSEC_PER_SEC / read_sysreg(cntfrq_el0)) / workloads[n].pairs;
		kmem_cache_destroy(cache);
		pr_info("bench allocator=linux-%s workload=%s instructions=%llu.%llu\n", ALLOCATOR,
			workloads[n].name, tenths / 10, tenths % 10);
	}
	return 0;
}

static int __init benchmark(void)
{
	work_on_cpu(0, run_all, NULL);
	kernel_power_off();
	return 0;
}
late_initcall(benchmark);

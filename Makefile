# The scripts do the work. docs/running.md describes the targets and the variables.

# These reach the scripts as they were typed, with any $ left alone.
VARIABLES := ALLOCATOR BOARD SMP MEM NUMA CPU APPEND CMD SCRIPT TRACE AGAINST QEMU QEMU_ARGS GDB GDB_ARGS
$(foreach name,$(VARIABLES),$(eval override $(name) := $$(value $(name))))
export $(VARIABLES)

.PHONY: help run lab grade example image gdb gdb-server gdb-attach replay view bench bench-linux bench-host test test-view soak lint clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile
	@echo "Variables: ALLOCATOR=$$(bash -c 'source scripts/env.sh && allocators' | paste -s -d '|' -) SMP=4 MEM=1G NUMA=1 CPU=cortex-a72"
	@echo "  APPEND='kernel parameters' CMD='command; command' SCRIPT=file BOARD=virt|raspi4b QEMU= QEMU_ARGS="

run: ## Build, boot, run the self-tests, and print slabinfo
	@scripts/run

lab: ## Build the kernel with your own code in kernel/src/lab.rs, and run that
	@scripts/lab

grade: ## Test and score your own allocator, harnesses/grade/mine.rs, on the host (TRACE=file)
	@scripts/grade

example: ## Boot the small RISC-V kernel that uses the crates
	@scripts/example

image: ## Write target/Image-<allocator> and target/kernel-<allocator>.elf for each
	@scripts/image

gdb: ## Boot halted, and attach gdb (GDB_ARGS=)
	@scripts/gdb

gdb-server: ## Boot with the monitor on this terminal, for gdb-attach in another
	@scripts/gdb server

gdb-attach: ## Attach gdb to the kernel that gdb-server booted
	@scripts/gdb attach

replay: ## Replay a Linux trace on every allocator (TRACE=file AGAINST='kernel parameters')
	@scripts/replay

view: ## Write target/view/index.html, a film of the allocators (SCRIPT=file, CMD= or TRACE=file)
	@scripts/view

bench: ## Count instructions, beside other Rust allocators
	@scripts/bench

bench-linux: ## Build Linux 6.1 three times, and count beside it
	@scripts/bench-linux

bench-host: ## Count, measure and time on the host, beside talc, mimalloc and snmalloc
	@scripts/bench host

test: ## Run the tests, on the host and in QEMU
	@scripts/test

test-view: ## Test the view's page in Chromium
	@scripts/test-view

soak: ## Run the long tests: loom, Miri, adoption, stress, repeated boots, fuzzing
	@scripts/soak

lint: ## Check formatting and lints
	@scripts/lint

clean: ## Remove everything that was built or unpacked
	rm -rf target

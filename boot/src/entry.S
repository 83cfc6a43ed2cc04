// The first instructions of every core, by Linux's arm64 boot protocol: the MMU and the data
// cache are off, and the image has been cleaned to the point of coherency.

// Debuggers alone unwind the stack.
.cfi_sections .debug_frame

.macro address reg, symbol
    adrp \reg, \symbol
    add \reg, \reg, :lo12:\symbol
.endm

.section .text.head, "ax"
.global _start
.type _start, %function
_start:
    b primary_entry
    .long 0
    .quad 0                     // text_offset
    .quad __image_size
    .quad {IMAGE_FLAGS}
    .quad 0, 0, 0
    .ascii "ARM\x64"
    .long 0
.size _start, . - _start

// x0: the device tree's physical address
.type primary_entry, %function
primary_entry:
    .cfi_startproc
    .cfi_undefined x30
    mov x19, x0
    mrs x20, CurrentEL
    bl enter_el1

    // What we write now goes straight to memory, so no stale line may cover it, before or after.
    bl invalidate_bss_and_stacks
    address x0, __bss_start
    address x1, __stacks_start
1:  stp xzr, xzr, [x0], #16
    cmp x0, x1
    b.lo 1b
    add sp, x1, #{STACK_SLOT}
    mov x29, xzr
    mov x0, x20
    bl {map_image}
    bl invalidate_bss_and_stacks

    bl enable_mmu
    address x1, __stacks_start
    mov x0, xzr
    bl set_up_core
    mov x0, x19
    bl start_kernel
    .cfi_endproc
.size primary_entry, . - primary_entry

// x0: the core's number
.global secondary_entry
.type secondary_entry, %function
secondary_entry:
    .cfi_startproc
    .cfi_undefined x30
    mov x19, x0
    bl enter_el1
    bl enable_mmu
    mov x0, x19
    ldr x1, ={STACKS}
    mov x2, #{STACK_SLOT}
    madd x1, x0, x2, x1
    bl set_up_core
    bl {secondary_main}
    .cfi_endproc
.size secondary_entry, . - secondary_entry

// Returns at EL1, with every exception masked and the MMU off.
.type enter_el1, %function
enter_el1:
    .cfi_startproc
    msr daifset, #0xf
    ldr x0, ={SCTLR_OFF}
    mrs x1, CurrentEL
    cmp x1, #(2 << 2)
    b.eq 1f
    msr sctlr_el1, x0
    isb
    ret

    // HCR first: with its E2H bit set, the names of EL1's registers would mean EL2's.
1:  ldr x1, ={HCR}
    msr hcr_el2, x1
    isb
    msr sctlr_el1, x0
    mov x0, #{CNTHCTL}
    msr cnthctl_el2, x0
    msr cntvoff_el2, xzr
    mov x0, #{CPTR_NO_TRAPS}
    msr cptr_el2, x0
    msr hstr_el2, xzr
    msr mdcr_el2, xzr
    msr vttbr_el2, xzr
    mrs x0, midr_el1
    msr vpidr_el2, x0
    mrs x0, mpidr_el1
    msr vmpidr_el2, x0

    // If there are GICv3 system registers, let EL1 use them.
    mrs x0, id_aa64pfr0_el1
    ubfx x0, x0, #24, #4
    cbz x0, 2f
    mov x0, #{ICC_SRE_EL2_ENABLE}
    msr icc_sre_el2, x0
    isb
    mrs x0, icc_sre_el2
    tbz x0, #0, 2f
    msr ich_hcr_el2, xzr

2:  mov x0, #{SPSR_EL1H_MASKED}
    msr spsr_el2, x0
    msr elr_el2, x30
    eret
    .cfi_endproc
.size enter_el1, . - enter_el1

.type invalidate_bss_and_stacks, %function
invalidate_bss_and_stacks:
    .cfi_startproc
    mrs x2, ctr_el0
    ubfx x2, x2, #16, #4
    mov x3, #4
    lsl x2, x3, x2              // the smallest data cache line
    address x0, __bss_start
    address x1, __image_end
    dmb sy
1:  dc ivac, x0
    add x0, x0, x2
    cmp x0, x1
    b.lo 1b
    dsb sy
    ret
    .cfi_endproc
.size invalidate_bss_and_stacks, . - invalidate_bss_and_stacks

// Returns to the caller's address in the upper half, with the lower half unmapped.
.type enable_mmu, %function
enable_mmu:
    .cfi_startproc
    ldr x0, ={MAIR}
    msr mair_el1, x0
    mrs x0, id_aa64mmfr0_el1
    and x0, x0, #0xf
    mov x1, #{PA_48_BITS}
    cmp x0, x1
    csel x0, x0, x1, lo
    ldr x2, ={TCR}
    orr x2, x2, x0, lsl #{TCR_IPS_SHIFT}
    msr tcr_el1, x2
    address x0, {IDENTITY}
    msr ttbr0_el1, x0
    address x0, {ROOT}
    msr ttbr1_el1, x0
    isb
    tlbi vmalle1
    ic iallu
    dsb nsh
    isb
    ldr x0, ={SCTLR_ON}
    msr sctlr_el1, x0
    isb

    ldr x0, =1f
    adr x1, 1f
    sub x1, x0, x1
    add x30, x30, x1
    br x0
1:  orr x2, x2, #{TCR_NO_LOWER_HALF}
    msr tcr_el1, x2
    isb
    tlbi vmalle1
    dsb nsh
    isb
    ret
    .cfi_endproc
.size enable_mmu, . - enable_mmu

// x0: the core's number; x1: its slot of stacks. Threads run on SP_EL0 and handlers on SP_EL1, so
// that a thread that overflows its stack can still be told so.
.type set_up_core, %function
set_up_core:
    .cfi_startproc
    msr tpidr_el1, x0
    msr spsel, #1
    add sp, x1, #{EXCEPTION_STACK_TOP}
    msr spsel, #0
    add sp, x1, #{STACK_SLOT}
    address x2, exception_vectors
    msr vbar_el1, x2
    isb
    msr daifclr, #4             // SError
    mov x29, xzr
    ret
    .cfi_endproc
.size set_up_core, . - set_up_core
.ltorg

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
    adr x1, .Lat_el3
    cmp x20, #(3 << 2)
    b.eq refuse
    adr x1, .Lmisplaced
    adr x0, _start
    tst x0, #0xfff
    b.ne refuse
    adr x1, .Lno_small_pages
    mrs x0, id_aa64mmfr0_el1
    tbnz x0, #31, refuse        // TGran4 is negative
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

// x1: why the kernel cannot run. No UART is known yet, so only semihosting can say it.
.type refuse, %function
refuse:
    mov x0, #{SYS_WRITE0}
    hlt #0xf000
    mov x0, #{SYS_EXIT}
    adr x1, 2f
    hlt #0xf000
1:  wfi
    b 1b
.size refuse, . - refuse
.balign 8
2:  .quad {APPLICATION_EXIT}, {FATAL}
.Lat_el3: .asciz "error: the kernel was entered at EL3; enter it at EL2 or EL1\nexit 3\n"
.Lmisplaced: .asciz "error: the image is not on a page boundary\nexit 3\n"
.Lno_small_pages: .asciz "error: the core has no 4 KiB pages\nexit 3\n"
.balign 4

// A spin table may let several cores in at once, and tells none of them its number. So each waits
// here, without a stack, until the summons has its MPIDR. With the MMU on, that read is coherent.
.global secondary_entry
.type secondary_entry, %function
secondary_entry:
    .cfi_startproc
    .cfi_undefined x30
    bl enter_el1
    bl enable_mmu
    mrs x1, mpidr_el1
    ldr x2, ={MPIDR_AFFINITY}
    address x3, {SUMMONS}
    sevl
1:  wfe
    ldar x4, [x3]
    lsr x0, x4, #{SUMMONS_CPU_SHIFT}
    cbz x0, 1b
    eor x4, x4, x1
    tst x4, x2
    b.ne 1b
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
    movz x1, #({SCTLR_OFF} & 0xffff)
    movk x1, #({SCTLR_OFF} >> 16), lsl #16
    mrs x0, CurrentEL
    cmp x0, #(2 << 2)
    b.eq leave_el2
    msr sctlr_el1, x1
    isb
    ret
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

// Only the first page is mapped at its own address. This fails if the code above outgrows it.
.org 0x1000

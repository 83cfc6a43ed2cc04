// Leaving EL2 for good. Whatever its registers held, nothing that the kernel does may trap to it.

// Skips to `label` unless the four bits of an identification register from `bit` on are set to
// something, which they then leave in x0.
.macro unless_feature register, bit, label
    mrs x0, \register
    ubfx x0, x0, #\bit, #4
    cbz x0, \label
.endm

// Beside `entry.S`, whose conditional branches reach only a megabyte.
.section .text.head, "ax"

// x1: the value for SCTLR_EL1. Returns at EL1, with every exception masked.
.type leave_el2, %function
leave_el2:
    .cfi_startproc
    // Little-endian, which nothing so far has depended on.
    movz x0, #({SCTLR_EL2_OFF} & 0xffff)
    movk x0, #({SCTLR_EL2_OFF} >> 16), lsl #16
    msr sctlr_el2, x0
    isb
    address x0, el2_vectors
    msr vbar_el2, x0

    // Some cores cannot turn the Virtualization Host Extensions off, so they are turned on wherever
    // they exist. That moves the bits of two registers, and gives EL1's registers other names.
    unless_feature id_aa64mmfr1_el1, 8, 1f
    ldr x0, ={HCR_VHE}
    msr hcr_el2, x0
    isb
    msr s3_5_c1_c0_0, x1        // SCTLR_EL12
    mov x2, #{CNTHCTL_VHE}
    mov x3, #{CPTR_VHE}
    b 2f
1:  ldr x0, ={HCR}
    msr hcr_el2, x0
    isb
    msr sctlr_el1, x1
    mov x2, #{CNTHCTL}
    mov x3, #{CPTR}
2:  msr cnthctl_el2, x2
    msr cptr_el2, x3
    msr cntvoff_el2, xzr
    msr hstr_el2, xzr
    msr vttbr_el2, xzr
    mrs x0, midr_el1
    msr vpidr_el2, x0
    mrs x0, mpidr_el1
    msr vmpidr_el2, x0

    // No debug traps. If there is a standard PMU, EL1 gets all its counters: none is not allowed.
    mov x2, xzr
    unless_feature id_aa64dfr0_el1, 8, 3f
    cmp x0, #0xf
    b.eq 3f
    mrs x2, pmcr_el0
    ubfx x2, x2, #11, #5
3:  msr mdcr_el2, x2

    // In these, zero traps only the features that are newer than any that the kernel uses.
    unless_feature id_aa64mmfr1_el1, 40, 4f
    msr s3_4_c1_c2_2, xzr       // HCRX_EL2
4:  unless_feature id_aa64mmfr0_el1, 56, 5f
    msr s3_4_c1_c1_4, xzr       // HFGRTR_EL2
    msr s3_4_c1_c1_5, xzr       // HFGWTR_EL2
    msr s3_4_c1_c1_6, xzr       // HFGITR_EL2
    msr s3_4_c3_c1_4, xzr       // HDFGRTR_EL2
    msr s3_4_c3_c1_5, xzr       // HDFGWTR_EL2

    // If there are GICv3 system registers, let EL1 use them.
5:  unless_feature id_aa64pfr0_el1, 24, 6f
    mov x0, #{ICC_SRE_EL2_ENABLE}
    msr icc_sre_el2, x0
    isb
    mrs x0, icc_sre_el2
    tbz x0, #0, 6f
    msr ich_hcr_el2, xzr

6:  mov x0, #{SPSR_EL1H_MASKED}
    msr spsr_el2, x0
    msr elr_el2, x30
    eret
    .cfi_endproc
.size leave_el2, . - leave_el2
.ltorg

// Without semihosting, `refuse` traps back to here, and so the core stops.
.balign 0x800
.type el2_vectors, %function
el2_vectors:
.rept 16
.balign 0x80
    adr x1, 1f
    b refuse
.endr
.size el2_vectors, . - el2_vectors
1:  .asciz "error: an exception was taken to EL2\nexit 3\n"
.balign 4

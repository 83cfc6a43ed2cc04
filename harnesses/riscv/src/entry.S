# Hart 0 clears the BSS while the others wait. Then each takes a stack of 64 KiB after it.
.section .text.start
.global _start
_start:
    csrr a0, mhartid
    la t2, bss_is_clear
    bnez a0, 2f
    la t0, __bss_start
    la t1, __bss_end
1:  sw zero, (t0)
    addi t0, t0, 4
    bltu t0, t1, 1b
    fence
    sw t2, (t2)
2:  lw t0, (t2)
    beqz t0, 2b
    fence
    la sp, __bss_end
    addi t0, a0, 1
    slli t0, t0, 16
    add sp, sp, t0
    la t0, on_trap
    csrw mtvec, t0
    j {main}

.macro each_register operation
    .set offset, 0
    .irp register, ra, t0, t1, t2, t3, t4, t5, t6, a0, a1, a2, a3, a4, a5, a6, a7
        \operation \register, offset(sp)
        .set offset, offset + 4
    .endr
.endm

.balign 4
on_trap:
    addi sp, sp, -64
    each_register sw
    csrr a0, mcause
    csrr a1, mepc
    call {trap}
    each_register lw
    addi sp, sp, 64
    mret

.data
.balign 4
bss_is_clear: .word 0

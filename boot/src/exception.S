// The exception vectors. Each saves a `Frame` on the exception stack and calls Rust.

.cfi_sections .debug_frame

.macro enter kind
    sub sp, sp, #{FRAME_SIZE}
    stp x0, x1, [sp]
    mov x1, #\kind
    b exception_entry
.endm

.macro vector kind
.balign 0x80
    enter \kind
.endm

// A fault in a handler may be the overflow of this very stack. So ask the MMU whether that has room
// left. If not it is the end, whose report is made below the thread's stack pointer.
.macro nested_fault_vector
.balign 0x80
    msr tpidr_el0, x0
    sub x0, sp, #{ROOM_FOR_A_FAULT}
    at s1e1w, x0
    isb
    mrs x0, par_el1
    tbnz x0, #0, 1f
    mov x0, sp
    at s1e1w, x0
    isb
    mrs x0, par_el1
    tbnz x0, #0, 1f
    mrs x0, tpidr_el0
    enter {SYNCHRONOUS}
1:  mrs x0, sp_el0
    mov sp, x0
    mrs x0, tpidr_el0
    enter {OUT_OF_STACK}
.endm

.section .text.vectors, "ax"
.balign 0x800
.global exception_vectors
.type exception_vectors, %function
exception_vectors:
    // From a thread
    vector {SYNCHRONOUS}
    vector {IRQ}
    vector {FIQ}
    vector {SERROR}
    // From a handler
    nested_fault_vector
    vector {IRQ}
    vector {FIQ}
    vector {SERROR}
    // From EL0, where nothing runs
.rept 8
    vector {FROM_EL0}
.endr
.size exception_vectors, . - exception_vectors

.macro pairs op
    \op x2, x3, [sp, #16 * 1]
    \op x4, x5, [sp, #16 * 2]
    \op x6, x7, [sp, #16 * 3]
    \op x8, x9, [sp, #16 * 4]
    \op x10, x11, [sp, #16 * 5]
    \op x12, x13, [sp, #16 * 6]
    \op x14, x15, [sp, #16 * 7]
    \op x16, x17, [sp, #16 * 8]
    \op x18, x19, [sp, #16 * 9]
    \op x20, x21, [sp, #16 * 10]
    \op x22, x23, [sp, #16 * 11]
    \op x24, x25, [sp, #16 * 12]
    \op x26, x27, [sp, #16 * 13]
    \op x28, x29, [sp, #16 * 14]
.endm

.type exception_entry, %function
exception_entry:
    .cfi_startproc
    .cfi_signal_frame
    .cfi_return_column 32
    pairs stp
    // A thread has a stack pointer of its own, and a handler had this one.
    mrs x3, spsr_el1
    mrs x2, sp_el0
    tbz x3, #0, 1f
    add x2, sp, #{FRAME_SIZE}
1:  stp x30, x2, [sp, #16 * 15]
    mrs x2, elr_el1
    stp x2, x3, [sp, #{PC}]
    // So that a debugger's backtrace goes on into the code that was interrupted.
    .cfi_offset x29, 8 * 29
    .cfi_offset x30, 8 * 30
    .cfi_offset sp, 8 * 31
    .cfi_offset 32, {PC}
    mov x0, sp
    bl {handle}
    ldp x2, x3, [sp, #{PC}]
    msr elr_el1, x2
    msr spsr_el1, x3
    ldr x30, [sp, #16 * 15]
    pairs ldp
    ldp x0, x1, [sp]
    add sp, sp, #{FRAME_SIZE}
    eret
    .cfi_endproc
.size exception_entry, . - exception_entry

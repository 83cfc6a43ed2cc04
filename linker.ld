/* The kernel image. boot/src/layout.rs describes the whole address space. */

ENTRY(_start)

SECTIONS
{
    . = 0xffff800000000000;
    __image_start = .;

    /* The load address is where QEMU puts the image. Any 2 MiB boundary will do. */
    .text : AT(0x40200000) {
        KEEP(*(.text.head))
        *(.text .text.*)
    }

    .rodata : ALIGN(4K) {
        __rodata_start = .;
        *(.rodata .rodata.*)
        *(.got .got.*)
    }

    /* The kernel never unwinds, but gdb needs these tables to find each function's caller. */
    .eh_frame : { KEEP(*(.eh_frame)) }

    /* A section of its own, so that scripts/image can write each allocator's name into it. */
    .image_allocator : { KEEP(*(.image_allocator)) }

    .data : ALIGN(4K) {
        __data_start = .;
        *(.data .data.*)
    }

    /* scripts/image appends the symbol table to the file, so that it is loaded here. The early
       heap has the rest, and what that does not use goes to the page allocator. kernel/build.rs
       gives the size. */
    .early (NOLOAD) : ALIGN(4K) {
        __early_start = .;
        . += __early_size;
    }

    .bss (NOLOAD) : ALIGN(4K) {
        __bss_start = .;
        *(.bss .bss.*)
    }

    /* The first core's stacks and their guard pages, laid out as every core's are. */
    .stacks (NOLOAD) : ALIGN(4K) {
        __stacks_start = .;
        . += 256K;
    }

    __image_end = .;
    __image_size = __image_end - __image_start;

    /DISCARD/ : { *(.eh_frame_hdr .comment) }
}

ASSERT(__image_size <= 16M, "the early page tables cover 16 MiB")

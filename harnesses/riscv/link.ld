/* QEMU's virt board starts every hart at the bottom of RAM. */
ENTRY(_start)
SECTIONS {
    . = 0x80000000;
    .text : { KEEP(*(.text.start)) *(.text .text.*) }
    .rodata : { *(.rodata .rodata.* .srodata .srodata.*) }
    .data : { *(.data .data.* .sdata .sdata.*) }
    .bss ALIGN(4) : { __bss_start = .; *(.sbss .sbss.* .bss .bss.*) . = ALIGN(16); __bss_end = .; }
    /DISCARD/ : { *(.eh_frame) }
}

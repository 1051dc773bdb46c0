/* The engine is copied into each process as one block, so its sections follow each other without gaps.
   Data starts on a page of its own: a store near running code makes the processor discard its pipeline. */
ENTRY(_start)
SECTIONS {
  . = image_start;
  .text : { *(.text .text.*) }
  .rodata : { *(.rodata .rodata.*) *(.data.rel.ro .data.rel.ro.*) *(.got .got.*) }
  . = ALIGN(4096);
  ditto_per_process : { KEEP(*(ditto_per_process)) }
  .data : { *(.data .data.*) }
  .bss : { *(.bss .bss.*) }
  /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table .gcc_except_table.* .note.*) }
}

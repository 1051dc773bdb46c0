// The vDSO that a recorded program is given: a whole shared object in one page, whose functions make the system calls.

    .pushsection .rodata
    .balign 16
    .globl ditto_vdso
    .hidden ditto_vdso
ditto_vdso:

// Each use names a macro that takes a function's name and the number of its call.
    .macro vdso_each_function action
    \action clock_gettime, 228
    \action clock_getres, 229
    \action gettimeofday, 96
    \action time, 201
    \action getcpu, 309
    .endm
    .set .Lvdso_symbol_count, 11
    .set .Lvdso_function_size, 8
    .set .Lvdso_text_index, 9

// The header: 64 bits, little-endian, a shared object for x86-64.
    .byte 0x7f, 'E', 'L', 'F', 2, 1, 1, 0
    .quad 0
    .short 3, 62
    .long 1
    .quad 0, .Lvdso_segments - ditto_vdso, .Lvdso_sections - ditto_vdso
    .long 0
    .short 64, 56, 3, 64, .Lvdso_text_index + 1, 3

    .macro vdso_segment kind, rights, start, end, alignment
    .long \kind, \rights
    .quad \start - ditto_vdso, \start - ditto_vdso, \start - ditto_vdso, \end - \start, \end - \start, \alignment
    .endm
.Lvdso_segments:
    vdso_segment 1, 5, ditto_vdso, .Lvdso_end, 4096                     // PT_LOAD
    vdso_segment 2, 4, .Lvdso_dynamic, .Lvdso_dynamic_end, 8            // PT_DYNAMIC
    vdso_segment 0x6474e550, 4, .Lvdso_index, .Lvdso_index_end, 4       // PT_GNU_EH_FRAME

// One bucket, whose chain leads from the last symbol to the first.
.Lvdso_hash:
    .long 1, .Lvdso_symbol_count, .Lvdso_symbol_count - 1, 0
    .long 0, 1, 2, 3, 4, 5, 6, 7, 8, 9
.Lvdso_hash_end:

// Each function is global with the prefix, and weak without it.
    .macro vdso_symbol name, skipped, kind
    .long .Lvdso_name_\name + \skipped - .Lvdso_strings
    .byte \kind, 0
    .short .Lvdso_text_index
    .quad .Lvdso_code_\name - ditto_vdso, .Lvdso_function_size
    .endm
    .macro vdso_symbols name, number
    vdso_symbol \name, 0, 0x12
    vdso_symbol \name, 7, 0x22
    .endm
    .balign 8
.Lvdso_symbols:
    .zero 24
    vdso_each_function vdso_symbols
.Lvdso_symbols_end:

    .macro vdso_name name, number
.Lvdso_name_\name:
    .asciz "__vdso_\name"
    .endm
.Lvdso_strings:
    .byte 0
.Lvdso_own_name:
    .asciz "linux-vdso.so.1"
.Lvdso_version_name:
    .asciz "LINUX_2.6"
    vdso_each_function vdso_name
    .irp name, hash, dynsym, dynstr, gnu.version, gnu.version_d, dynamic, eh_frame_hdr, eh_frame, text
.Lvdso_title_\name:
    .asciz ".\name"
    .endr
.Lvdso_strings_end:

    .balign 2
.Lvdso_versions:
    .short 0
    .fill .Lvdso_symbol_count - 1, 2, 2
.Lvdso_versions_end:

// The object's own version, and that of its symbols, each with the ELF hash of its name.
    .balign 8
.Lvdso_definitions:
    .short 1, 1, 1, 1
    .long 0x0deebfa1, 20, 28, .Lvdso_own_name - .Lvdso_strings, 0
    .short 1, 0, 2, 1
    .long 0x03ae75f6, 20, 0, .Lvdso_version_name - .Lvdso_strings, 0
.Lvdso_definitions_end:

.Lvdso_dynamic:
    .quad 14, .Lvdso_own_name - .Lvdso_strings                          // DT_SONAME
    .quad 4, .Lvdso_hash - ditto_vdso                                   // DT_HASH
    .quad 5, .Lvdso_strings - ditto_vdso                                // DT_STRTAB
    .quad 6, .Lvdso_symbols - ditto_vdso                                // DT_SYMTAB
    .quad 10, .Lvdso_strings_end - .Lvdso_strings                       // DT_STRSZ
    .quad 11, 24                                                        // DT_SYMENT
    .quad 0x6ffffffc, .Lvdso_definitions - ditto_vdso                   // DT_VERDEF
    .quad 0x6ffffffd, 2                                                 // DT_VERDEFNUM
    .quad 0x6ffffff0, .Lvdso_versions - ditto_vdso                      // DT_VERSYM
    .quad 0, 0
.Lvdso_dynamic_end:

// No function touches the stack, so one rule unwinds them all: the return address is at the stack pointer.
.Lvdso_index:
    .byte 1, 0x1b, 0x03, 0x3b
    .long .Lvdso_frames - .
    .long 1, .Lvdso_text - .Lvdso_index, .Lvdso_frame - .Lvdso_index
.Lvdso_index_end:
    .balign 8
.Lvdso_frames:
    .long 20, 0
    .byte 1, 'z', 'R', 0, 1, 0x78, 16, 1, 0x1b, 0x0c, 7, 8, 0x90, 1, 0, 0
.Lvdso_frame:
    .long 20
    .long . - .Lvdso_frames
    .long .Lvdso_text - .
    .long .Lvdso_text_end - .Lvdso_text
    .zero 8
    .long 0
.Lvdso_frames_end:

    .macro vdso_code name, number
.Lvdso_code_\name:
    mov eax, \number
    syscall
    ret
    .endm
    .balign 16
.Lvdso_text:
    vdso_each_function vdso_code
.Lvdso_text_end:

    .macro vdso_section title, part, kind, flags, link, info, alignment, entry_size
    .long .Lvdso_title_\title - .Lvdso_strings, \kind
    .quad \flags, .Lvdso_\part - ditto_vdso, .Lvdso_\part - ditto_vdso, .Lvdso_\part\()_end - .Lvdso_\part
    .long \link, \info
    .quad \alignment, \entry_size
    .endm
    .balign 8
.Lvdso_sections:
    .zero 64
    vdso_section hash, hash, 5, 2, 2, 0, 4, 4
    vdso_section dynsym, symbols, 11, 2, 3, 1, 8, 24
    vdso_section dynstr, strings, 3, 2, 0, 0, 1, 0
    vdso_section gnu.version, versions, 0x6fffffff, 2, 2, 0, 2, 2
    vdso_section gnu.version_d, definitions, 0x6ffffffd, 2, 3, 2, 8, 0
    vdso_section dynamic, dynamic, 6, 3, 3, 0, 8, 16
    vdso_section eh_frame_hdr, index, 1, 2, 0, 0, 4, 0
    vdso_section eh_frame, frames, 1, 2, 0, 0, 8, 0
    vdso_section text, text, 1, 6, 0, 0, 16, 0
.Lvdso_end:
    .org ditto_vdso + 4096
    .popsection

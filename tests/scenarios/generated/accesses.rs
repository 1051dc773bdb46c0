//! The instructions that generated programs race with, in Intel syntax. What they leave in `rax` joins the digest.
//!
//! | Word | Stands for |
//! |---|---|
//! | `ANY`, `OTHER` | An address of any alignment |
//! | `INLINE` | One whose eight bytes lie in a cache line, since a lock across two is throttled |
//! | `ALIGNED` | A multiple of 64 |
//! | `SIZE`, `VALUE`, `ACC`, `SUFFIX` | For one width: its name, that much of the digest and of `rax`, and its letter |
//! | `DIGEST` | The whole digest, which `rax` and `xmm0` start as |

pub const SCALAR: &[&str] = &[
    "mov ACC, SIZE ptr [ANY]",
    "mov SIZE ptr [ANY], VALUE",
    "add SIZE ptr [ANY], VALUE; setc al",
    "xor ACC, SIZE ptr [ANY]",
    "inc SIZE ptr [ANY]; setz al",
    "ror SIZE ptr [ANY], 1; adc rax, 0",
    "cmp SIZE ptr [ANY], VALUE; cmovb rax, [OTHER]",
    "cmp al, 128; mov ACC, SIZE ptr [ANY]; sbb SIZE ptr [OTHER], ACC",
    "xadd SIZE ptr [ANY], ACC",
    "mul SIZE ptr [ANY]",
    "mov ah, [rip + global + 8191]; mov [rip + global + 8192], ah",
    "push qword ptr [ANY]; pop qword ptr [OTHER]",
    "and eax, 1023; sub rax, 512; btc [ANY], rax; setc al",
    "lea rbx, [ANY]; xlatb",
    "fild qword ptr [ANY]; fistp qword ptr [OTHER]",
    "movq mm0, [ANY]; movq [OTHER], mm0; emms",
];

pub const ATOMIC: &[&str] = &[
    "lock xadd SIZE ptr [INLINE], ACC",
    "xchg SIZE ptr [INLINE], ACC",
    "lock or SIZE ptr [INLINE], VALUE",
    "lock dec SIZE ptr [INLINE]; sets al",
    "mov ACC, SIZE ptr [INLINE]; lock cmpxchg SIZE ptr [INLINE], VALUE",
    "lock btc word ptr [INLINE], 9; setc al",
    "mov rbx, rax; mov rax, [ALIGNED]; mov rdx, [ALIGNED + 8]; lock cmpxchg16b [ALIGNED]",
    "mfence",
];

pub const STRING: &[&str] = &[
    "lea rsi, [ANY]; lea rdi, [OTHER]; movzx ecx, al; rep movsSUFFIX",
    "lea rsi, [ANY]; lea rdi, [OTHER]; mov ecx, 37; std; rep movsSUFFIX; cld",
    "lea rsi, [ANY]; lea rdi, [OTHER]; movsSUFFIX",
    "lea rdi, [ANY]; movzx ecx, al; rep stosSUFFIX",
    "lea rsi, [ANY]; lea rdi, [OTHER]; mov ecx, 100; repe cmpsSUFFIX; mov eax, ecx",
    "lea rdi, [ANY]; mov ecx, 100; repne scasSUFFIX; mov eax, ecx",
    "lea rsi, [ANY]; lodsSUFFIX",
];

pub const SSE: &[&str] = &[
    "movdqu xmm1, [ANY]; pshufd xmm2, xmm1, 14; paddq xmm1, xmm2; movq rax, xmm1",
    "movdqu [ANY], xmm0",
    "paddb xmm0, [ALIGNED]; movaps [ALIGNED], xmm0; movq rax, xmm0",
    "movhps xmm0, [ANY]; movhps [OTHER], xmm0",
    "paddq xmm7, xmm0; movq rax, xmm7; fxsave [ALIGNED]",
];

pub const NON_TEMPORAL: &[&str] = &[
    "movnti [ANY], DIGEST",
    "movnti [ANY], eax; sfence",
    "movntdq [ALIGNED], xmm0",
    "movntps [ALIGNED + 16], xmm0",
    "movq mm0, rax; movntq [ANY], mm0; emms",
    "lea rdi, [ANY]; maskmovdqu xmm0, xmm0",
];

pub const AVX2: &[&str] = &[
    "vpaddq ymm6, ymm6, [ANY]; vextracti128 xmm1, ymm6, 1; vpextrq rax, xmm1, 1",
    "vpbroadcastq ymm1, xmm0; vmovdqu [ANY], ymm1",
    "vpbroadcastq ymm1, xmm0; vmovntdq [ALIGNED + 32], ymm1",
    "vmovntdqa ymm1, [ALIGNED]; vmovq rax, xmm1",
    "vpmovsxbd ymm1, xmm0; vpmaskmovd [ANY], ymm1, ymm1",
    "vpmovsxbd ymm1, xmm0; vpmaskmovd ymm2, ymm1, [ANY]; vmovq rax, xmm2",
    "lea rsi, [ANY]; vpmovsxbd ymm1, xmm0; vmovdqa ymm2, ymm1; vpgatherdd ymm3, [rsi + ymm1 * 4], ymm2; vmovq rax, xmm3",
];

pub const AVX512: &[&str] = &[
    "vpaddq zmm17, zmm17, [ANY]; valignq zmm1, zmm17, zmm17, 7; vmovq rax, xmm1",
    "vpbroadcastq zmm1, rax; vmovntdq [ALIGNED], zmm1",
    "vpbroadcastq zmm1, rax; kmovq k1, rax; vmovdqu8 [ANY]{k1}, zmm1",
    "vpbroadcastq zmm1, rax; kmovw k1, eax; vpcompressd [ANY]{k1}, zmm1",
    "lea rsi, [ANY]; vpmovsxbd zmm1, xmm0; kmovw k1, eax; vpscatterdd [rsi + zmm1 * 8]{k1}, zmm1",
];

/// Functions of `generated.h`, by kind.
pub const EVENTS: &[&[&str]] = &[
    &["protect", "unmap", "discard", "lock_page", "replace", "move"],
    &["map_file", "write_file", "discard", "move"],
    &["interrupt", "set_timer"],
    &["read_noise", "read_clock", "send_bytes", "receive_bytes", "show_bytes", "copy"],
    &["patch_code", "run_patched"],
    &["start_thread", "start_child"],
];

//! Takes the weak order out of non-temporal instructions.
//!
//! A thread tells others how far it has got with an ordinary store, in recording and in replay. A non-temporal store
//! may become visible after that one, so it must not run as it is. Most have an ordinary twin that differs only in its
//! use of the cache. The others are rare, and get a fence.

use iced_x86::{Code, Mnemonic};

pub const STORE_FENCE: [u8; 3] = [0x0f, 0xae, 0xf8];

/// The ordinary instruction with the same operands, effect and faults.
pub fn ordered_twin(code: Code) -> Option<Code> {
    Some(match code {
        Code::Movnti_m32_r32 => Code::Mov_rm32_r32,
        Code::Movnti_m64_r64 => Code::Mov_rm64_r64,
        Code::Movntq_m64_mm => Code::Movq_mmm64_mm,
        Code::Movntps_m128_xmm => Code::Movaps_xmmm128_xmm,
        Code::Movntpd_m128_xmm => Code::Movapd_xmmm128_xmm,
        Code::Movntdq_m128_xmm => Code::Movdqa_xmmm128_xmm,
        Code::Movntdqa_xmm_m128 => Code::Movdqa_xmm_xmmm128,
        Code::VEX_Vmovntps_m128_xmm => Code::VEX_Vmovaps_xmmm128_xmm,
        Code::VEX_Vmovntpd_m128_xmm => Code::VEX_Vmovapd_xmmm128_xmm,
        Code::VEX_Vmovntdq_m128_xmm => Code::VEX_Vmovdqa_xmmm128_xmm,
        Code::VEX_Vmovntdqa_xmm_m128 => Code::VEX_Vmovdqa_xmm_xmmm128,
        Code::VEX_Vmovntps_m256_ymm => Code::VEX_Vmovaps_ymmm256_ymm,
        Code::VEX_Vmovntpd_m256_ymm => Code::VEX_Vmovapd_ymmm256_ymm,
        Code::VEX_Vmovntdq_m256_ymm => Code::VEX_Vmovdqa_ymmm256_ymm,
        Code::VEX_Vmovntdqa_ymm_m256 => Code::VEX_Vmovdqa_ymm_ymmm256,
        Code::EVEX_Vmovntps_m128_xmm => Code::EVEX_Vmovaps_xmmm128_k1z_xmm,
        Code::EVEX_Vmovntpd_m128_xmm => Code::EVEX_Vmovapd_xmmm128_k1z_xmm,
        Code::EVEX_Vmovntdq_m128_xmm => Code::EVEX_Vmovdqa32_xmmm128_k1z_xmm,
        Code::EVEX_Vmovntdqa_xmm_m128 => Code::EVEX_Vmovdqa32_xmm_k1z_xmmm128,
        Code::EVEX_Vmovntps_m256_ymm => Code::EVEX_Vmovaps_ymmm256_k1z_ymm,
        Code::EVEX_Vmovntpd_m256_ymm => Code::EVEX_Vmovapd_ymmm256_k1z_ymm,
        Code::EVEX_Vmovntdq_m256_ymm => Code::EVEX_Vmovdqa32_ymmm256_k1z_ymm,
        Code::EVEX_Vmovntdqa_ymm_m256 => Code::EVEX_Vmovdqa32_ymm_k1z_ymmm256,
        Code::EVEX_Vmovntps_m512_zmm => Code::EVEX_Vmovaps_zmmm512_k1z_zmm,
        Code::EVEX_Vmovntpd_m512_zmm => Code::EVEX_Vmovapd_zmmm512_k1z_zmm,
        Code::EVEX_Vmovntdq_m512_zmm => Code::EVEX_Vmovdqa32_zmmm512_k1z_zmm,
        Code::EVEX_Vmovntdqa_zmm_m512 => Code::EVEX_Vmovdqa32_zmm_k1z_zmmm512,
        _ => return None,
    })
}

/// Whether it is a weakly ordered store without a twin. The last two have one, but must fault where they are missing.
pub fn needs_fence(mnemonic: Mnemonic) -> bool {
    use Mnemonic::{Maskmovdqu, Maskmovq, Movdir64b, Movdiri, Movntsd, Movntss, Vmaskmovdqu};
    matches!(mnemonic, Maskmovq | Maskmovdqu | Vmaskmovdqu | Movdiri | Movdir64b | Movntss | Movntsd)
}

/* Each set of instructions' way to look at 64 bytes, and the choice among the sets at run time. */

#include "_numbers.h"

const Kernels *kernels;

/* Plain words, on any processor. */

INLINE uint64_t top_bits(uint64_t word) { return (word & EACH(0x80)) * UINT64_C(0x0002040810204081) >> 56; }

INLINE uint64_t equal_words(const byte *at, byte code) {
    uint64_t bits = 0;
    for (int i = 0; i < 64; i += 8) {
        const uint64_t word = word_at(at + i) ^ EACH(code);
        bits |= top_bits(~(((word & EACH(0x7f)) + EACH(0x7f)) | word)) << i;
    }
    return bits;
}

INLINE uint64_t past_ascii_words(const byte *at) {
    uint64_t all = 0;
    for (int i = 0; i < 64; i += 8) all |= word_at(at + i);
    return all & EACH(0x80);
}

INLINE size_t ones_words(uint64_t bits) {
    bits -= bits >> 1 & EACH(0x55);
    bits = (bits & EACH(0x33)) + (bits >> 2 & EACH(0x33));
    return (size_t)(((bits + (bits >> 4)) & EACH(0x0f)) * EACH(1) >> 56);
}

/* Eight at a time, since a loop that ends after each is hard to predict. */
INLINE void places_words(uint64_t bits, int32_t base, int32_t *out) {
    for (; bits; out += 8)
        for (int i = 0; i < 8; i++, bits &= bits - 1) out[i] = base + lowest_bit(bits | UINT64_C(1) << 63);
}

static uint64_t short_numbers_words(const byte *data, Cells cells, byte mark, double *values) {
    return mark ? each_short_number(data, cells, mark, values) : each_short_number(data, cells, 0, values);
}

#define NAMED(name) name##_words
#define TARGET
#include "_kernels.h"

/* Vectors of 16 bytes, which every 64-bit Intel or ARM processor has. */

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define NARROW "sse2"
#include <immintrin.h>

INLINE uint64_t equal_narrow(const byte *at, byte code) {
    uint64_t bits = 0;
    for (int i = 0; i < 64; i += 16) {
        const __m128i same = _mm_cmpeq_epi8(_mm_loadu_si128((const __m128i *)(at + i)), _mm_set1_epi8((char)code));
        bits |= (uint64_t)_mm_movemask_epi8(same) << i;
    }
    return bits;
}

#elif defined(__aarch64__) || defined(_M_ARM64)
#define NARROW "neon"
#include <arm_neon.h>

INLINE uint64_t equal_narrow(const byte *at, byte code) {
    const uint8x16_t weights = vreinterpretq_u8_u64(vdupq_n_u64(UINT64_C(0x8040201008040201)));
    uint8x16_t same[4];
    for (int i = 0; i < 4; i++) same[i] = vandq_u8(vceqq_u8(vld1q_u8(at + 16 * i), vdupq_n_u8(code)), weights);
    const uint8x16_t sums = vpaddq_u8(vpaddq_u8(same[0], same[1]), vpaddq_u8(same[2], same[3]));
    return vgetq_lane_u64(vreinterpretq_u64_u8(vpaddq_u8(sums, sums)), 0);
}
#endif

#ifdef NARROW
#define past_ascii_narrow past_ascii_words
#define ones_narrow ones_words
#define places_narrow places_words
#define NAMED(name) name##_narrow
#define TARGET
#include "_kernels.h"
#endif

/* AVX2 and AVX-512, where the compiler can aim one function at them. */

#if defined(__x86_64__) && !defined(_MSC_VER) && (__GNUC__ >= 9 || __clang_major__ >= 10)
#define WIDE
#define AVX2 __attribute__((target("avx2,bmi,bmi2,popcnt,pclmul")))
#define AVX512 __attribute__((target("avx2,bmi,bmi2,popcnt,pclmul,avx512f,avx512bw,avx512vbmi2,vpclmulqdq")))

AVX2 INLINE uint64_t equal_avx2(const byte *at, byte code) {
    const __m256i *halves = (const __m256i *)at, codes = _mm256_set1_epi8((char)code);
    const uint32_t low = _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_loadu_si256(halves), codes));
    const uint32_t high = _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_loadu_si256(halves + 1), codes));
    return (uint64_t)high << 32 | low;
}

#define past_ascii_avx2 past_ascii_words
#define ones_avx2 __builtin_popcountll
#define places_avx2 places_words
#define NAMED(name) name##_avx2
#define TARGET AVX2
#include "_kernels.h"

AVX512 INLINE uint64_t equal_avx512(const byte *at, byte code) {
    return _mm512_cmpeq_epi8_mask(_mm512_loadu_si512(at), _mm512_set1_epi8((char)code));
}

AVX512 INLINE uint64_t past_ascii_avx512(const byte *at) { return _mm512_movepi8_mask(_mm512_loadu_si512(at)); }

AVX512 INLINE void places_avx512(uint64_t bits, int32_t base, int32_t *out) {
    const long long first = 0x0706050403020100, step = 0x0808080808080808;
    const __m512i all = _mm512_setr_epi64(first, first + step, first + 2 * step, first + 3 * step, first + 4 * step,
                                          first + 5 * step, first + 6 * step, first + 7 * step);
    const __m512i chosen = _mm512_mask_compress_epi8(all, bits, all), bases = _mm512_set1_epi32(base);
#define QUARTER(i) \
    _mm512_storeu_si512(out + 16 * i, _mm512_add_epi32(bases, _mm512_cvtepu8_epi32(_mm512_extracti32x4_epi32(chosen, i))))
    QUARTER(0), QUARTER(1);
    if (__builtin_popcountll(bits) > 32) QUARTER(2), QUARTER(3);
}

#define ones_avx512 __builtin_popcountll
#define NAMED(name) name##_avx512
#define TARGET AVX512
#include "_kernels.h"

#include "_crc.h"
#include "_numbers_avx2.h"
#endif

#define KERNELS(name, set, numbers, crc32) \
    {name, separators_##set, short_numbers_##numbers, line_ends_##set, contains_##set, crc32}

const Kernels *kernels_at(int level) {
    static const Kernels sets[] = {
        KERNELS("words", words, words, NULL),
#ifdef NARROW
        KERNELS(NARROW, narrow, words, NULL),
#endif
#ifdef WIDE
        KERNELS("avx2", avx2, avx2, crc32_avx2),
        KERNELS("avx512", avx512, avx2, crc32_avx512),
#endif
    };
    int count = (int)(sizeof sets / sizeof *sets);
#ifdef WIDE
#define HAS __builtin_cpu_supports
    if (!(HAS("avx2") && HAS("bmi") && HAS("bmi2") && HAS("popcnt") && HAS("pclmul"))) count -= 2;
    else if (!(HAS("avx512bw") && HAS("avx512vbmi2") && HAS("vpclmulqdq"))) count -= 1;
#endif
    return level >= 0 && level < count ? sets + level : NULL;
}

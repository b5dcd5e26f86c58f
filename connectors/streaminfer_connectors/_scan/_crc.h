/* zlib's CRC-32 by carry-less multiplication, for `_vectors.c`.

   Multiplying 16 bytes by a power of x, modulo the CRC's polynomial, moves them on by so many bits without
   changing the CRC. So the text is folded onto its last 16 bytes, and those are read a bit at a time. */

static uint32_t crc_by_bits(const byte *at, size_t size, uint32_t state) {
    for (; size; size--) {
        state ^= *at++;
        for (int bit = 0; bit < 8; bit++) state = state >> 1 ^ (0xedb88320 & (0 - (state & 1)));
    }
    return state;
}

#define BY_16_BYTES _mm_set_epi64x(0x0ccaa009e, 0x1751997d0)
#define BY_64_BYTES _mm_set_epi64x(0x1c6e41596, 0x154442bd4)
#define BY_256_BYTES _mm_set_epi64x(0x1322d1430, 0x11542778a)

AVX2 INLINE __m128i folded(__m128i sum, __m128i by, const void *next) {
    return _mm_clmulepi64_si128(sum, by, 0x00) ^ _mm_clmulepi64_si128(sum, by, 0x11) ^ _mm_loadu_si128(next);
}

/* `sums` stand for all that came before `at`. */
AVX2 static uint32_t crc_finished(const void *sums, int count, const byte *at, size_t size) {
    __m128i sum = _mm_loadu_si128(sums);
    for (int i = 1; i < count; i++) sum = folded(sum, BY_16_BYTES, (const byte *)sums + 16 * i);
    for (; size >= 16; size -= 16, at += 16) sum = folded(sum, BY_16_BYTES, at);
    return ~crc_by_bits(at, size, crc_by_bits((const byte *)&sum, 16, 0));
}

AVX2 static uint32_t crc32_avx2(const byte *at, size_t size, uint32_t crc) {
    if (size < 64) return ~crc_by_bits(at, size, ~crc);
    __m128i sums[4];
    memcpy(sums, at, 64);
    sums[0] ^= _mm_cvtsi32_si128((int)~crc);
    for (at += 64, size -= 64; size >= 64; at += 64, size -= 64)
        for (int i = 0; i < 4; i++) sums[i] = folded(sums[i], BY_64_BYTES, at + 16 * i);
    return crc_finished(sums, 4, at, size);
}

AVX512 static uint32_t crc32_avx512(const byte *at, size_t size, uint32_t crc) {
    if (size < 256) return crc32_avx2(at, size, crc);
    const __m512i by = _mm512_broadcast_i32x4(BY_256_BYTES);
    __m512i sums[4];
    memcpy(sums, at, 256);
    sums[0] ^= _mm512_maskz_set1_epi32(1, (int)~crc);
    for (at += 256, size -= 256; size >= 256; at += 256, size -= 256)
        for (int i = 0; i < 4; i++)
            sums[i] = _mm512_clmulepi64_epi128(sums[i], by, 0x00) ^ _mm512_clmulepi64_epi128(sums[i], by, 0x11) ^
                      _mm512_loadu_si512(at + 64 * i);
    return crc_finished(sums, 16, at, size);
}

/* `short_number` for four cells at once, for `_vectors.c`. Each cell has a lane of 64 bits. */

#define LANES _mm256_set1_epi64x

AVX2 INLINE __m256i two_ends(const byte *first, const byte *second) {
    const __m128i low = _mm_loadu_si128((const __m128i *)first - 1), high = _mm_loadu_si128((const __m128i *)second - 1);
    return _mm256_inserti128_si256(_mm256_castsi128_si256(low), high, 1);
}

/* The values of the digits in the lanes of `words` and of `others`, in the low and the high half. */
AVX2 INLINE __m256i digit_values(__m256i words, __m256i others) {
    const __m256i tens = _mm256_set1_epi16(10 | 1 << 8), hundreds = _mm256_set1_epi32(100 | 1 << 16);
    words = _mm256_madd_epi16(_mm256_maddubs_epi16(words, tens), hundreds);
    others = _mm256_madd_epi16(_mm256_maddubs_epi16(others, tens), hundreds);
    const __m256i both = _mm256_madd_epi16(_mm256_packus_epi32(words, others), _mm256_set1_epi32(10000 | 1 << 16));
    return _mm256_permute4x64_epi64(both, 0xd8);
}

/* Gives a bit for each cell that it has read. */
AVX2 INLINE unsigned four_numbers(const byte *data, const int32_t *around, size_t step, byte mark, double *values) {
    const int32_t *a = around, *b = a + step, *c = b + step, *d = c + step;
    const __m256i zero = _mm256_setzero_si256();
    const __m256i even = two_ends(data + a[1], data + c[1]), odd = two_ends(data + b[1], data + d[1]);
    const __m256i earlier = _mm256_unpacklo_epi64(even, odd), last = _mm256_unpackhi_epi64(even, odd);
#define PAIR(offsets) (long long)word_at((const byte *)offsets)
    const __m256i pairs = _mm256_setr_epi64x(PAIR(a), PAIR(b), PAIR(c), PAIR(d));
    /* How many bits of the last word come before the cell. A shift by less than 0, or by 64, leaves nothing. */
    const __m256i distance = _mm256_srli_epi64(_mm256_sub_epi32(pairs, _mm256_slli_epi64(pairs, 32)), 32);
    __m256i spare = LANES(72) - _mm256_slli_epi64(distance, 3);
    const __m256i first = _mm256_srlv_epi64(last, spare) | _mm256_srlv_epi64(earlier, spare + LANES(64));
    const __m256i negative = _mm256_cmpeq_epi64(first & LANES(0xff), LANES('-'));
    spare += negative & LANES(8);
    __m256i words = (last ^ _mm256_set1_epi8('0')) & _mm256_sllv_epi64(LANES(-1), spare);
    __m256i wrong = _mm256_srli_epi64(spare, 6), units = zero;
    if (mark) {
        const __m256i marks = _mm256_cmpeq_epi8(words, _mm256_set1_epi8((char)(mark ^ '0')));
        const __m256i whole = _mm256_cmpeq_epi64(marks, zero);
        units = marks & _mm256_set1_epi8(1);
        const __m256i before = ~whole & (units - LANES(1));
        wrong |= (units & before) | (marks & _mm256_cmpeq_epi64(spare, LANES(56)));
        words = (words & ~(marks | before)) | _mm256_slli_epi64(words & before, 8);
        /* Read as digits, a 1 in the mark's place is the power of ten to divide by. */
        units |= whole & LANES(1LL << 56);
    }
    wrong |= _mm256_subs_epu8(words, _mm256_set1_epi8(9));
    const __m256i both = digit_values(words, units);
    __m256d numbers = _mm256_cvtepi32_pd(_mm256_castsi256_si128(both));
    numbers = _mm256_xor_pd(numbers, _mm256_castsi256_pd(_mm256_slli_epi64(negative, 63)));
    /* Adding 0 takes the sign off -0, which no integer has. */
    numbers = mark ? numbers / _mm256_cvtepi32_pd(_mm256_extracti128_si256(both, 1)) : numbers + _mm256_setzero_pd();
    _mm256_storeu_pd(values, numbers);
    return (unsigned)_mm256_movemask_pd(_mm256_castsi256_pd(_mm256_cmpeq_epi64(wrong, zero)));
}

AVX2 static uint64_t short_numbers_avx2(const byte *data, Cells cells, byte mark, double *values) {
    if (cells.count < 4) return each_short_number(data, cells, mark, values);
    uint64_t read = 0;
    const size_t step = cells.step, last = cells.count - 4;
    if (mark)
        for (size_t i = 0; i < last; i += 4)
            read |= (uint64_t)four_numbers(data, cells.around + i * step, step, mark, values + i) << i;
    else
        for (size_t i = 0; i < last; i += 4)
            read |= (uint64_t)four_numbers(data, cells.around + i * step, step, 0, values + i) << i;
    /* The last four may include some that have been read. */
    read |= (uint64_t)four_numbers(data, cells.around + last * step, step, mark, values + last) << last;
    return ~read & UINT64_MAX >> (64 - cells.count);
}

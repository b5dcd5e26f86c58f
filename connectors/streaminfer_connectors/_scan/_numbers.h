/* Numbers of up to eight characters after their sign, with no branch on their length. */

#include "_scan.h"

/* The value of eight digits less '0', the first in the lowest byte. */
INLINE uint32_t eight_digits(uint64_t word) {
    word = (word * (1 + (10 << 8)) >> 8) & UINT64_C(0x00ff00ff00ff00ff);
    word = (word * (1 + (100 << 16)) >> 16) & UINT64_C(0x0000ffff0000ffff);
    return (uint32_t)(word * (1 + (UINT64_C(10000) << 32)) >> 32);
}

/* Gives 0 for a cell that needs `read_number`. The digits and the power of ten are exact, so their quotient is
   rounded once. */
INLINE int short_number(const byte *end, size_t size, byte mark, double *value) {
    static const double DIVISORS[2][8] = {{1e7, 1e6, 1e5, 1e4, 1e3, 1e2, 1e1, 1},
                                          {-1e7, -1e6, -1e5, -1e4, -1e3, -1e2, -1e1, -1}};
    if (!size) return 0;
    const int32_t negative = *(end - size) == '-';
    size -= negative;
    if (size - 1 >= 8) return 0;
    uint64_t word = (word_at(end - 8) ^ EACH('0')) & UINT64_MAX << (64 - 8 * size);
    const uint64_t others = not_digits(word);
    if (!mark) {
        *value = ((int32_t)eight_digits(word) ^ -negative) + negative;
        return !others;
    }
    /* The one byte that is no digit must be the mark. The digits before it move up to close the gap. */
    const uint64_t unit = others >> 7, before = unit - (unit != 0);
    word ^= unit * (mark ^ '0');
    const uint64_t wrong = (others & (others - 1)) | (word & unit * 0xff) | (size == 1 ? others : 0);
    word = (word & ~before) | (word & before) << 8;
    *value = (int32_t)eight_digits(word) / DIVISORS[negative][lowest_bit(others | UINT64_C(1) << 63) >> 3];
    return !wrong;
}

INLINE uint64_t each_short_number(const byte *data, Cells cells, byte mark, double *values) {
    uint64_t left = 0;
    for (size_t i = 0; i < cells.count; i++, cells.around += cells.step) {
        const size_t size = (size_t)(cells.around[1] - cells.around[0] - 1);
        left |= (uint64_t)!short_number(data + cells.around[1], size, mark, values + i) << i;
    }
    return left;
}

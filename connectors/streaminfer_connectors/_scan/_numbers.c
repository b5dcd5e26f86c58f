/* Decimal text as the nearest double. */

#include "_numbers.h"

#include <stdio.h>

/* Within these powers of ten, 19 digits neither overflow nor lose bits to underflow. */
enum { LEAST = -307, MOST = 288, LONGEST = 100, LIMBS = 6 };

/* A power of ten is `bits` times 2 to the `exponent`, where `bits` is rounded down and has its top bit set. */
static struct {
    uint64_t bits;
    int exponent;
} powers[MOST - LEAST + 1];

/* Each power comes from its neighbour, in 160 bits, so the errors stay far below the 64 that are kept. */
static void fill_powers(int step, int last) {
    uint32_t limbs[LIMBS] = {0, 0, 0, 0, UINT32_C(1) << 31, 0};
    for (int power = 0, exponent = -63;; power += step) {
        powers[power - LEAST].bits = (uint64_t)limbs[4] << 32 | limbs[3];
        powers[power - LEAST].exponent = exponent;
        if (power == last) return;
        uint64_t carry = 0;
        for (int i = 0; i < LIMBS; i++, carry >>= 32) limbs[i] = (uint32_t)(carry += limbs[i] * (uint64_t)(step > 0 ? 10 : 16));
        if (step < 0) {
            exponent -= 4;
            for (int i = LIMBS - 1; i >= 0; i--, carry %= 10) limbs[i] = (uint32_t)((carry = carry << 32 | limbs[i]) / 10);
        }
        for (; limbs[LIMBS - 1]; exponent++)
            for (int i = 0; i < LIMBS; i++) limbs[i] = limbs[i] >> 1 | (i + 1 < LIMBS ? limbs[i + 1] << 31 : 0);
    }
}

void prepare_numbers(void) {
    fill_powers(1, MOST);
    fill_powers(-1, LEAST);
}

INLINE uint64_t high_product(uint64_t a, uint64_t b) {
#ifdef __SIZEOF_INT128__
    return (uint64_t)((unsigned __int128)a * b >> 64);
#else
    const uint64_t a0 = (uint32_t)a, a1 = a >> 32, b0 = (uint32_t)b, b1 = b >> 32;
    const uint64_t middle = a1 * b0 + (a0 * b0 >> 32);
    return a1 * b1 + (middle >> 32) + ((a0 * b1 + (uint32_t)middle) >> 32);
#endif
}

/* `digits`, which is not 0, times a power of ten, after Eisel and Lemire. The true product is less than 3 above
   the one here, so the rounding is certain unless it is that near to a tie. Then this gives 0. */
INLINE int by_product(uint64_t digits, int power, double *value) {
    const int shift = 63 - highest_bit(digits);
    const uint64_t product = high_product(digits << shift, powers[power - LEAST].bits);
    const int spare = 10 + (int)(product >> 63);
    const uint64_t half = UINT64_C(1) << (spare - 1), rest = product & (2 * half - 1);
    if (half - rest <= 2) return 0;
    const int exponent = powers[power - LEAST].exponent + 64 - shift + spare;
    /* The leading bit adds one to the exponent's field, and so does a rounding that overflows. */
    const uint64_t bits = ((uint64_t)(exponent + 1074) << 52) + (product >> spare) + (rest > half);
    memcpy(value, &bits, 8);
    return 1;
}

/* The C library's answer. The mark is left out, so the locale has no say. */
static double by_library(const byte *at, const byte *end, int power) {
    char text[LONGEST + 16], *out = text;
    for (; at < end; at++)
        if (*at >= '0' && *at <= '9') *out++ = (char)*at;
    snprintf(out, 16, "e%d", power);
    return strtod(text, NULL);
}

/* Appends the digits from `at` on to `digits`, and gives their end. */
INLINE const byte *more_digits(const byte *at, const byte *end, const byte *limit, uint64_t *digits) {
    static const uint32_t SCALES[] = {1, 10, 100, 1000, 10000, 100000, 1000000, 10000000, 100000000};
    for (;;) {
        const uint64_t word = word_before(at, limit) ^ EACH('0'), others = not_digits(word);
        ptrdiff_t count = others ? lowest_bit(others) >> 3 : 8;
        if (count > end - at) count = end - at;
        *digits = *digits * SCALES[count] + eight_digits(word << (32 - 4 * count) << (32 - 4 * count));
        at += count;
        if (count < 8) return at;
    }
}

/* Reads a finite number such as -12.5e3 that fills the bytes from `at` to `end`. With no `mark`, it is a whole
   one of up to 18 digits. */
int read_number(const byte *at, const byte *end, const byte *limit, byte mark, double *value) {
    if (at == end || end - at > LONGEST) return 0;
    const int negative = *at == '-';
    const byte *first = at + negative;
    uint64_t digits = 0;
    at = more_digits(first, end, limit, &digits);
    int count = (int)(at - first), power = 0;
    if (!mark) {
        if (at < end || !count || count > 18) return 0;
        *value = (double)(negative ? -(int64_t)digits : (int64_t)digits);
        return 1;
    }
    if (at < end && *at == mark) {
        const byte *fraction = at + 1;
        at = more_digits(fraction, end, limit, &digits);
        power = (int)(fraction - at);
        count -= power;
    }
    if (!count) return 0;
    const byte *last = at;
    if (at < end) {
        if ((*at++ | 0x20) != 'e' || at == end) return 0;
        const int sign = *at == '-' ? -1 : 1;
        at += *at == '-' || *at == '+';
        if (at == end || end - at > 3) return 0;
        uint64_t exponent = 0;
        if (more_digits(at, end, limit, &exponent) < end) return 0;
        power += sign * (int)exponent;
    }
    for (at = first; count > 19 && (*at == '0' || *at == mark); at++) count -= *at == '0';
    double size = 0;
    if (count > 19 || power < LEAST || power > MOST || (digits && !by_product(digits, power, &size))) {
        size = by_library(first, last, power);
        if (size > DBL_MAX || size < DBL_MIN) return 0;
    }
    uint64_t bits;
    memcpy(&bits, &size, 8);
    bits |= (uint64_t)negative << 63;
    memcpy(value, &bits, 8);
    return 1;
}

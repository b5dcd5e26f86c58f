/* A `Vector` of LANES doubles. With one lane it is a plain double, so any C compiler builds the kernels. */

#define KERNEL TARGET static
#define PIECE TARGET INLINE

#if LANES == 1
typedef double Vector;
#define LOOSE(address) number_at((Strided){address, 0}, 0)
#define UNROLLED
#define PREFETCH(address) ((void)(address))
#else
typedef double Vector __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double)), may_alias));
typedef double Loose __attribute__((vector_size(sizeof(Vector)), aligned(1), may_alias));
#define LOOSE(address) (*(const Loose *)(address)) /* From the caller's memory, which need not be aligned. */
#define UNROLLED _Pragma("GCC unroll 16")
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)
#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
typedef int64_t Lanes __attribute__((vector_size(sizeof(Vector))));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Lanes){__VA_ARGS__})
#endif
#endif

#if LANES == 8 || defined(__aarch64__)
#define REGISTERS 32
#else
#define REGISTERS 16
#endif

#define AT(address) (*(Vector *)(address))
#define ZERO ((Vector){0})
#define EACH(i, count) UNROLLED for (int i = 0; i < (count); i++)

/* A vector that will be used several times. On x86 the compiler would load it again for each. */
PIECE Vector once(const double *address) {
    Vector value = AT(address);
#if LANES > 2
    __asm__("" : "+v"(value));
#endif
    return value;
}

PIECE Py_ssize_t rounded_up(Py_ssize_t count, Py_ssize_t unit) { return (count + unit - 1) / unit * unit; }

PIECE double sum_of_lanes(const double *lanes) {
    double sums[LANES];
    EACH(l, LANES) sums[l] = lanes[l];
    UNROLLED for (int half = LANES / 2; half; half /= 2) EACH(l, half) sums[l] += sums[l + half];
    return sums[0];
}

/* Transposes a square of LANES vectors, by swapping the corners of ever larger squares. */
PIECE void transpose(Vector *v) {
#define SWAP(distance, low, high)                                      \
    EACH(l, LANES) if (!(l & distance)) {                              \
        const Vector a = v[l], b = v[l | distance];                    \
        v[l] = SHUFFLE(a, b, low), v[l | distance] = SHUFFLE(a, b, high); \
    }
#define LIST(...) __VA_ARGS__
#if LANES == 2
    SWAP(1, LIST(0, 2), LIST(1, 3))
#elif LANES == 4
    SWAP(1, LIST(0, 4, 2, 6), LIST(1, 5, 3, 7))
    SWAP(2, LIST(0, 1, 4, 5), LIST(2, 3, 6, 7))
#elif LANES == 8
    SWAP(1, LIST(0, 8, 2, 10, 4, 12, 6, 14), LIST(1, 9, 3, 11, 5, 13, 7, 15))
    SWAP(2, LIST(0, 1, 8, 9, 4, 5, 12, 13), LIST(2, 3, 10, 11, 6, 7, 14, 15))
    SWAP(4, LIST(0, 1, 2, 3, 8, 9, 10, 11), LIST(4, 5, 6, 7, 12, 13, 14, 15))
#else
    (void)v;
#endif
}

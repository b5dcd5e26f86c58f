/* The sums of `_sums.c` with vectors of eight, on processors that have AVX-512. */

#include "_steps.h"

#if defined(__GNUC__) && defined(__x86_64__) && !defined(_WIN32) && !defined(STREAMINFER_PORTABLE)
#include <immintrin.h>

#define WIDEST __attribute__((target("avx512f")))
#define UNROLLED _Pragma("GCC unroll 4")

enum { LANES = 8, MOST_VECTORS = 5, MOST_COLUMNS = LANES * MOST_VECTORS, TILE = 32 };

typedef struct {
    /* A tile's rows, padded with zeros: as they are, and times each of their two weights. */
    __m512d plain[TILE][MOST_VECTORS], weighted[TILE][2][MOST_VECTORS];
    __m512d sums[MOST_COLUMNS][2][MOST_VECTORS];
} Work;

/* Adds the tile to a patch of both matrices. Its size is a constant where this is inlined, so its sums, of which
   there are at most 24, stay in registers. */
WIDEST INLINE void add_patch(Work *w, int rows, int column, int columns, int vector, int vectors) {
    __m512d sums[4][2][3];
#define EACH_SUM UNROLLED for (int c = 0; c < columns; c++) UNROLLED for (int k = 0; k < 2; k++) \
    UNROLLED for (int v = 0; v < vectors; v++)
    EACH_SUM sums[c][k][v] = _mm512_setzero_pd();
    for (int r = 0; r < rows; r++) {
        const double *values = (const double *)w->plain[r] + column;
        EACH_SUM sums[c][k][v] = _mm512_fmadd_pd(_mm512_set1_pd(values[c]), w->weighted[r][k][vector + v], sums[c][k][v]);
    }
    EACH_SUM w->sums[column + c][k][vector + v] += sums[c][k][v];
}

WIDEST INLINE void add_columns(Work *w, int rows, int column, int columns) {
    const int needed = column / LANES + 1;
    if (needed == 1) add_patch(w, rows, column, columns, 0, 1);
    else if (needed == 2 || needed == 4) add_patch(w, rows, column, columns, 0, 2);
    else add_patch(w, rows, column, columns, 0, 3);
    if (needed > 3) add_patch(w, rows, column, columns, needed - 2, 2);
}

static inline double entry(const Py_buffer *vector, Py_ssize_t i) {
    double value;
    memcpy(&value, (const char *)vector->buf + i * vector->strides[0], sizeof value);
    return value;
}

WIDEST static void accumulate(const Py_buffer *x, const Py_buffer *factors, double *out) {
    const Py_ssize_t count = x->shape[0];
    const int width = (int)x->shape[1], vectors = (width + LANES - 1) / LANES;
    const __mmask8 last = (__mmask8)(0xFF >> (vectors * LANES - width));
    __m512d product[MOST_VECTORS];
    Work w;
    memset(product, 0, sizeof product), memset(w.sums, 0, sizeof w.sums);

    for (Py_ssize_t start = 0; start < count; start += TILE) {
        const int rows = count - start < TILE ? (int)(count - start) : TILE;
        const char *tile = (const char *)x->buf + start * x->strides[0];
        Py_ssize_t stride = x->strides[0];
        if (x->strides[1] != sizeof(double)) {
            for (int j = 0; j < width; j++)
                for (int r = 0; r < rows; r++)
                    memcpy((double *)w.plain[r] + j, tile + r * stride + j * x->strides[1], sizeof(double));
            tile = (const char *)w.plain, stride = sizeof w.plain[0];
        }
        for (int r = 0; r < rows; r++) {
            const double a = entry(factors, start + r), b = entry(factors + 1, start + r);
            const double c = entry(factors + 2, start + r);
            for (int v = 0; v < vectors; v++) {
                const __m512d values = _mm512_maskz_loadu_pd(v + 1 < vectors ? 0xFF : last, tile + r * stride + 64 * v);
                w.plain[r][v] = values, w.weighted[r][0][v] = a * values, w.weighted[r][1][v] = b * values;
                product[v] += c * values;
            }
        }
        /* The lower triangles. Three columns that are left over take a fourth, of zeros. */
        for (int column = 0; column < width; column += 4) {
            if (width - column > 2) add_columns(&w, rows, column, 4);
            else if (width - column == 2) add_columns(&w, rows, column, 2);
            else add_columns(&w, rows, column, 1);
        }
    }
    for (int i = 0; i < width; i++) {
        for (int k = 0; k < 2; k++)
            for (int j = 0; j <= i; j++)
                out[(k * width + i) * width + j] = out[(k * width + j) * width + i] = w.sums[i][k][j / LANES][j % LANES];
        out[2 * width * width + i] = product[i / LANES][i % LANES];
    }
}

/* Whether it wrote the sums. The caller has checked `x` and the three vectors of `factors`. */
SHARED int sums_by_eights(const Py_buffer *x, const Py_buffer *factors, double *out) {
    if (x->shape[1] <= LANES || x->shape[1] > MOST_COLUMNS || !__builtin_cpu_supports("avx512f")) return 0;
    accumulate(x, factors, out);
    return 1;
}

#else

SHARED int sums_by_eights(const Py_buffer *x, const Py_buffer *factors, double *out) { return 0; }

#endif

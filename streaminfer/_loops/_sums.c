/* A narrow block's two weighted Gram matrices and one product, in one pass. See `_block.block_sums`. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#if defined(__GNUC__) && (defined(__x86_64__) || defined(__aarch64__))

#ifdef __x86_64__
#define VECTORISED __attribute__((target("avx2,fma")))
#define SUPPORTED (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define VECTORISED
#define SUPPORTED 1
#endif

/* Rows are copied a tile at a time, padded to whole vectors, into arrays that stay in the nearest cache. */
enum { LANES = 4, MOST_VECTORS = 10, MOST_COLUMNS = LANES * MOST_VECTORS, TILE = 32 };
enum { X, FIRST, SECOND, THIRD, OUT, ARGUMENTS };

typedef double vector __attribute__((vector_size(LANES * sizeof(double))));
typedef double loose_vector __attribute__((vector_size(LANES * sizeof(double)), aligned(1), may_alias));

int sums_by_eights(const Py_buffer *x, const Py_buffer *factors, double *out); /* In _sums512.c. */

static inline double at(const Py_buffer *array, Py_ssize_t offset) {
    double value;
    memcpy(&value, (const char *)array->buf + offset, sizeof value);
    return value;
}

VECTORISED static void accumulate(const Py_buffer *arrays, double *out) {
    const Py_buffer *x = arrays + X;
    const Py_ssize_t count = x->shape[0], width = x->shape[1], vectors = (width + LANES - 1) / LANES;
    const Py_ssize_t whole = x->strides[1] == sizeof(double) ? width / LANES : 0;
    const int lone = width % LANES == 1;
    vector plain[TILE][MOST_VECTORS], first[TILE][MOST_VECTORS], second[TILE][MOST_VECTORS];
    vector sums[2][MOST_COLUMNS][MOST_VECTORS] = {0}, product[MOST_VECTORS] = {0};

    for (Py_ssize_t start = 0; start < count; start += TILE) {
        const int rows = count - start < TILE ? count - start : TILE;
        for (int r = 0; r < rows; r++) {
            const Py_ssize_t i = start + r, row = i * x->strides[0], step = x->strides[1];
            const double a = at(arrays + FIRST, i * arrays[FIRST].strides[0]);
            const double b = at(arrays + SECOND, i * arrays[SECOND].strides[0]);
            const double c = at(arrays + THIRD, i * arrays[THIRD].strides[0]);
            for (Py_ssize_t v = 0, j = 0; v < vectors; v++, j += LANES) {
                vector values;
                if (v < whole) values = *(const loose_vector *)((const char *)x->buf + row + j * step);
                else values = (vector){at(x, row + j * step), j + 1 < width ? at(x, row + (j + 1) * step) : 0,
                                       j + 2 < width ? at(x, row + (j + 2) * step) : 0,
                                       j + 3 < width ? at(x, row + (j + 3) * step) : 0};
                plain[r][v] = values;
                first[r][v] = a * values;
                second[r][v] = b * values;
                product[v] += c * values;
            }
            /* One column past the last whole vector is not worth a row of tiles. */
            for (Py_ssize_t v = 0; lone && v < vectors; v++) {
                sums[0][width - 1][v] += plain[r][vectors - 1][0] * first[r][v];
                sums[1][width - 1][v] += plain[r][vectors - 1][0] * second[r][v];
            }
        }
        /* The lower triangles, four columns by one vector at a time, which keeps eight sums in registers. */
        for (Py_ssize_t u = 0; u < vectors - lone; u++)
            for (Py_ssize_t v = 0; v <= u; v++) {
                vector a0 = {0}, a1 = {0}, a2 = {0}, a3 = {0}, b0 = {0}, b1 = {0}, b2 = {0}, b3 = {0};
                for (int r = 0; r < rows; r++) {
                    const double *p = (const double *)&plain[r][u];
                    const vector a = first[r][v], b = second[r][v];
                    a0 += p[0] * a, a1 += p[1] * a, a2 += p[2] * a, a3 += p[3] * a;
                    b0 += p[0] * b, b1 += p[1] * b, b2 += p[2] * b, b3 += p[3] * b;
                }
                vector(*s)[MOST_VECTORS] = sums[0] + u * LANES, (*t)[MOST_VECTORS] = sums[1] + u * LANES;
                s[0][v] += a0, s[1][v] += a1, s[2][v] += a2, s[3][v] += a3;
                t[0][v] += b0, t[1][v] += b1, t[2][v] += b2, t[3][v] += b3;
            }
    }
    for (Py_ssize_t i = 0; i < width; i++) {
        for (int which = 0; which < 2; which++)
            for (Py_ssize_t j = 0; j <= i; j++)
                out[(which * width + i) * width + j] = out[(which * width + j) * width + i] =
                    sums[which][i][j / LANES][j % LANES];
        out[2 * width * width + i] = product[i / LANES][i % LANES];
    }
}

PyObject *narrow_sums(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    if (count != ARGUMENTS) return PyErr_Format(PyExc_TypeError, "narrow_sums takes five arrays");
    Py_buffer arrays[ARGUMENTS];
    int held = 0, fits = SUPPORTED;
    for (; held < ARGUMENTS; held++) {
        Py_buffer *array = arrays + held;
        if (PyObject_GetBuffer(args[held], array, held == OUT ? PyBUF_CONTIG | PyBUF_FORMAT : PyBUF_RECORDS_RO) < 0)
            break;
        fits = fits && strcmp(array->format, "d") == 0 && array->ndim == (held == X || held == OUT ? 2 : 1);
        if (held == X) fits = fits && array->shape[1] <= MOST_COLUMNS;
        else if (held != OUT) fits = fits && array->shape[0] == arrays[X].shape[0];
        else fits = fits && array->shape[1] == arrays[X].shape[1] && array->shape[0] == 2 * array->shape[1] + 1;
    }
    if (held == ARGUMENTS && fits) {
        Py_BEGIN_ALLOW_THREADS
        if (!sums_by_eights(arrays + X, arrays + FIRST, arrays[OUT].buf)) accumulate(arrays, arrays[OUT].buf);
        Py_END_ALLOW_THREADS
    }
    for (int i = 0; i < held; i++) PyBuffer_Release(arrays + i);
    return held == ARGUMENTS ? PyBool_FromLong(fits) : NULL;
}

#else

PyObject *narrow_sums(PyObject *module, PyObject *const *args, Py_ssize_t count) { Py_RETURN_FALSE; }

#endif

/* Each group's weighted Gram matrix, as a packed upper triangle. See `covariance/_clusters/_packed.py`. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

#if defined(__GNUC__) && (defined(__x86_64__) || defined(__aarch64__))

#ifdef __x86_64__
#define VECTORISED __attribute__((target("avx2,fma")))
#define SUPPORTED (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define VECTORISED
#define SUPPORTED 1
#endif

enum { LANES = 4, MOST_VECTORS = 10, MOST_COLUMNS = LANES * MOST_VECTORS, TILE = 4, AHEAD = 12 };
enum { ORDER, BOUNDS, X, WEIGHTS, OUT, ARGUMENTS };

typedef double vector __attribute__((vector_size(LANES * sizeof(double))));

/* The rows of group g are order[bounds[g]:bounds[g + 1]]. They are added four at a time. */
VECTORISED static void accumulate(const Py_buffer *arrays) {
    const int64_t *order = arrays[ORDER].buf, *bounds = arrays[BOUNDS].buf;
    const double *x = arrays[X].buf, *weights = arrays[WEIGHTS].buf;
    const Py_ssize_t groups = arrays[OUT].shape[0], width = arrays[X].shape[1];
    double *out = arrays[OUT].buf;
    vector rows[TILE][MOST_VECTORS] = {0}, sums[MOST_COLUMNS][MOST_VECTORS];

    for (Py_ssize_t g = 0; g < groups; g++) {
        for (Py_ssize_t j = 0; j < width; j++)
            for (Py_ssize_t v = 0; v <= j / LANES; v++) sums[j][v] = (vector){0};
        for (int64_t k = bounds[g]; k < bounds[g + 1]; k += TILE) {
            double w[TILE] = {0};
            const double *p[TILE];
            for (int r = 0; r < TILE; r++) {
                const int inside = k + r < bounds[g + 1];
                const int64_t row = order[inside ? k + r : k];
                if (k + r + AHEAD < bounds[groups]) {
                    const int64_t later = order[k + r + AHEAD];
                    __builtin_prefetch(x + later * width);
                    __builtin_prefetch(x + later * width + width - 1);
                    __builtin_prefetch(weights + later);
                }
                p[r] = x + row * width;
                w[r] = inside ? weights[row] : 0;
                memcpy(rows[r], p[r], width * sizeof(double));
            }
            for (Py_ssize_t j = 0; j < width; j++) {
                const double a = w[0] * p[0][j], b = w[1] * p[1][j], c = w[2] * p[2][j], d = w[3] * p[3][j];
                for (Py_ssize_t v = 0; v <= j / LANES; v++)
                    sums[j][v] += a * rows[0][v] + b * rows[1][v] + c * rows[2][v] + d * rows[3][v];
            }
        }
        for (Py_ssize_t j = 0; j < width; out += ++j) memcpy(out, sums[j], (j + 1) * sizeof(double));
    }
}

static int within(const Py_buffer *arrays) {
    const int64_t *order = arrays[ORDER].buf, *bounds = arrays[BOUNDS].buf;
    const Py_ssize_t groups = arrays[OUT].shape[0], width = arrays[X].shape[1];
    int fits = width <= MOST_COLUMNS && arrays[OUT].shape[1] == width * (width + 1) / 2 &&
               arrays[WEIGHTS].shape[0] == arrays[X].shape[0] && arrays[BOUNDS].shape[0] == groups + 1 &&
               bounds[0] == 0 && bounds[groups] == arrays[ORDER].shape[0];
    for (Py_ssize_t g = 0; fits && g < groups; g++) fits = bounds[g] <= bounds[g + 1];
    for (int64_t k = 0; fits && k < bounds[groups]; k++) fits = 0 <= order[k] && order[k] < arrays[X].shape[0];
    return fits;
}

PyObject *grouped_grams(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    if (count != ARGUMENTS) return PyErr_Format(PyExc_TypeError, "grouped_grams takes five arrays");
    Py_buffer arrays[ARGUMENTS];
    int held = 0, fits = SUPPORTED;
    for (; held < ARGUMENTS; held++) {
        Py_buffer *array = arrays + held;
        if (PyObject_GetBuffer(args[held], array, held == OUT ? PyBUF_RECORDS : PyBUF_RECORDS_RO) < 0) break;
        const char *format = array->format;
        fits = fits && array->itemsize == 8 && PyBuffer_IsContiguous(array, 'C') &&
               array->ndim == (held == X || held == OUT ? 2 : 1) &&
               (held < X ? !strcmp(format, "l") || !strcmp(format, "q") : !strcmp(format, "d"));
    }
    if (held == ARGUMENTS && (fits = fits && within(arrays))) {
        Py_BEGIN_ALLOW_THREADS
        accumulate(arrays);
        Py_END_ALLOW_THREADS
    }
    for (int i = 0; i < held; i++) PyBuffer_Release(arrays + i);
    return held == ARGUMENTS ? PyBool_FromLong(fits) : NULL;
}

#else

PyObject *grouped_grams(PyObject *module, PyObject *const *args, Py_ssize_t count) { Py_RETURN_FALSE; }

#endif

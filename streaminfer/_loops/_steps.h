/* What the methods' recursions share: small vector products, checked arrays, and a family's loss. */

#ifndef STREAMINFER_STEPS_H
#define STREAMINFER_STEPS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <string.h>

/* Seen by the module's other files, and by no other library. */
#define SHARED Py_LOCAL_SYMBOL

/* A loop is written once as an INLINE function, and built twice: for any processor, and inside a WIDE
   function for one with AVX2. STREAMINFER_PORTABLE selects the plain C that MSVC gets. */
#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#endif
#if defined(__GNUC__) && defined(__x86_64__) && !defined(_WIN32) && !defined(STREAMINFER_PORTABLE)
#define WIDE static __attribute__((target("avx2,fma")))
#define HAS_WIDE (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define WIDE static
#define HAS_WIDE 0
#endif

#if defined(__GNUC__) && !defined(_WIN32) && !defined(STREAMINFER_PORTABLE)
typedef double Four __attribute__((vector_size(4 * sizeof(double)), aligned(sizeof(double)), may_alias));
#define FOUR(address) (*(Four *)(address))

INLINE double sum_of(const Four *v) { return ((*v)[0] + (*v)[2]) + ((*v)[1] + (*v)[3]); }

INLINE double dot(const double *a, const double *b, Py_ssize_t count) {
    Four sums = {0.0, 0.0, 0.0, 0.0};
    double rest = 0.0;
    Py_ssize_t i = 0;
    for (; i + 4 <= count; i += 4) sums += FOUR(a + i) * FOUR(b + i);
    for (int k = 0; k < 3 && i + k < count; k++) rest += a[i + k] * b[i + k];
    return sum_of(&sums) + rest;
}

/* to = keep * to + factor * from */
INLINE void blend(double *to, double keep, const double *from, double factor, Py_ssize_t count) {
    Py_ssize_t i = 0;
    for (; i + 4 <= count; i += 4) FOUR(to + i) = keep * FOUR(to + i) + factor * FOUR(from + i);
    for (int k = 0; k < 3 && i + k < count; k++) to[i + k] = keep * to[i + k] + factor * from[i + k];
}
#else
INLINE double dot(const double *a, const double *b, Py_ssize_t count) {
    double even = 0.0, odd = 0.0;
    for (Py_ssize_t i = 0; i + 1 < count; i += 2) even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
    return even + odd + (count % 2 ? a[count - 1] * b[count - 1] : 0.0);
}

INLINE void blend(double *to, double keep, const double *from, double factor, Py_ssize_t count) {
    for (Py_ssize_t i = 0; i < count; i++) to[i] = keep * to[i] + factor * from[i];
}
#endif

INLINE void add_multiple(double *to, const double *from, double factor, Py_ssize_t count) {
    blend(to, 1.0, from, factor, count);
}

/* to += sign * (factors @ matrix), for a matrix of `rows` by `columns`. */
INLINE void add_rows(double *to, double sign, const double *factors, const double *matrix, Py_ssize_t rows,
                     Py_ssize_t columns) {
    for (Py_ssize_t i = 0; i < rows; i++)
        if (factors[i] != 0.0) add_multiple(to, matrix + i * columns, sign * factors[i], columns);
}

INLINE void clear(double *to, Py_ssize_t count) { memset(to, 0, (size_t)count * sizeof(double)); }
INLINE void copy(double *to, const double *from, Py_ssize_t count) {
    memcpy(to, from, (size_t)count * sizeof(double));
}

/* The buffers that a call or an object holds. It must start zeroed. */
enum { MOST_HELD = 12 };
typedef struct {
    Py_buffer views[MOST_HELD];
    int count;
} Held;

/* The data of a C-contiguous float64 array, or NULL with an error. `columns` is NULL for a vector. A length of
   -1 is filled in, and any other must match. After an earlier error it does nothing, so calls can be chained. */
SHARED double *hold(Held *held, PyObject *array, int writable, Py_ssize_t *rows, Py_ssize_t *columns);
/* The same for a matrix to read, with any strides. */
SHARED const Py_buffer *hold_strided(Held *held, PyObject *array, Py_ssize_t *rows, Py_ssize_t *columns);
SHARED void release(Held *held);

/* The distance between the rows that `rows_of` gives, in doubles, and their data: `count` rows from `first` on.
   They are copied to `spare` unless each lies in one piece. */
INLINE const double *rows_of(const Py_buffer *matrix, Py_ssize_t first, Py_ssize_t count, double *spare,
                             Py_ssize_t *stride) {
    const Py_ssize_t width = matrix->shape[1], size = sizeof(double);
    const Py_ssize_t down = matrix->strides[0] / size, across = matrix->strides[1] / size;
    const double *data = (const double *)matrix->buf + first * down;
    *stride = across == 1 ? down : width;
    if (across == 1) return data;
    for (Py_ssize_t j = 0; j < width; j++)
        for (Py_ssize_t i = 0; i < count; i++) spare[i * width + j] = data[i * down + j * across];
    return spare;
}
enum { TILE_ROWS = 32 };

/* A packed row, as in `methods._base.Tracker`: `x` is 1 before `lead`, then the doubles of `data` from byte
   `start` on, all less `origin`. Gives -1 with an error if they are not there. */
SHARED int load_row(double *x, Py_ssize_t width, Py_ssize_t lead, const double *origin, PyObject *data,
                    PyObject *start);

/* A `families._base.RowLoss`. */
typedef struct {
    double slope, curvature;
} Derivatives;
typedef struct {
    Derivatives (*built_in)(double eta, double y, double shape, double scale);
    PyObject *scalar; /* Borrowed. It is called if there is no `built_in`, so the GIL must then be kept. */
    int quadratic, failed;
    double shape, scale;
} Loss;

SHARED int read_loss(PyObject *tuple, Loss *loss); /* 0 with an error if it is none, as a converter for "O&". */
SHARED Derivatives call_scalar(Loss *loss, double eta, double y); /* NaN, with `failed` set, if it raises. */

INLINE Derivatives derivatives(Loss *loss, double eta, double y) {
    if (loss->quadratic) return (Derivatives){eta - y, 1.0};
    return loss->built_in ? loss->built_in(eta, y, loss->shape, loss->scale) : call_scalar(loss, eta, y);
}

INLINE PyThreadState *let_threads_run(const Loss *loss) {
    return loss->quadratic || loss->built_in ? PyEval_SaveThread() : NULL;
}
INLINE void take_back(PyThreadState *state) {
    if (state) PyEval_RestoreThread(state);
}

/* Python's `min` and `max`, which unlike C's keep a NaN that comes first. */
INLINE double lesser(double a, double b) { return b < a ? b : a; }
INLINE double greater(double a, double b) { return b > a ? b : a; }

SHARED int add_implicit_loops(PyObject *module); /* In _implicit.c. */
SHARED int add_kkt_loops(PyObject *module);      /* In _kkt.c. */
SHARED int add_block_loops(PyObject *module);    /* In _tiles/module.c. */

#endif

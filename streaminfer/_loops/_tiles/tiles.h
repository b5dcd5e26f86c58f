/* The products of a block of rows that is never written out as a matrix. See `_coded.py`.

   Rows are copied a *tile* at a time, column by column, into arrays that stay in the nearest cache, and a vector
   holds one column of several rows. Tiles are counted from the block's first row, so no result depends on how the
   rows are cut into parts, nor on their order in memory. */

#ifndef STREAMINFER_TILES_H
#define STREAMINFER_TILES_H

#include "../_steps.h"

#include <stdint.h>

#if defined(__GNUC__) && !defined(_WIN32) && !defined(STREAMINFER_PORTABLE)
#define HAS_VECTORS
#ifdef __x86_64__
#define HAS_X86_VECTORS
#endif
#endif

enum { TILE = 128, MOST_DENSE = 66 };

/* A vector in the caller's memory. It need not be aligned. Without `data` it is absent. */
typedef struct {
    const char *data;
    Py_ssize_t step;
} Strided;

typedef struct {
    Py_ssize_t count;
    Strided *numbers, *codes;
    int by_rows; /* Whether each row's numbers lie side by side. */
} Part;

/* A column that every row fills: a number (1 if `number` is -1), but 0 unless any `category` has this `level`.
   With a `column` of -1 it is no part of the block. */
typedef struct {
    int32_t column, number, category, level;
} Dense;

/* Columns of which a row fills one, with a number or 1: `columns[start + code]`, or none if that is -1. */
typedef struct {
    int32_t number, category, start, levels;
} Sparse;

typedef struct {
    Py_ssize_t count, width, parts, numbers, categories, dense, sparse, cells;
    Part *part;
    const double *shifts;   /* What is subtracted from each number. */
    const Dense *denses;    /* If there are `sparses`, the first is all ones. */
    const Sparse *sparses;  /* Their columns follow one another. */
    const int32_t *columns; /* `cells` of them. */
} Design;

/* Gram matrices weighted by `first` (or by ones) and by any `second`, and the product with any `third`. With
   `theta`, the rows are those of least squares with weights `first`: the predictors are written to `eta`,
   `third` is the weighted residual, and `second` its square. Any `by_tile` gets each tile's product in the
   dense columns. */
typedef struct {
    Strided first, second, third, y, offset;
    const double *theta;
    double *eta, *by_tile, *out;
    int grams;
} SumsTask;

/* See `methods/_newton/_drawing.py`. */
typedef struct {
    Py_ssize_t count;
    const double *spread, *curvature, *squared_score, *shares, *steps;
    double of_spread, of_score, of_weight, turn, threshold;
    int64_t *chosen; /* These three have room for every row. */
    double *priorities, *keys;
    int uneven;
} Draw;

/* One instruction set's build. Those that give an int give -1 if memory runs out. None needs the GIL. */
typedef struct {
    const char *name;
    int most_dense; /* With more dense columns, BLAS is the quicker. */
    int (*sums)(const Design *, const SumsTask *);
    int (*times)(const Design *, const double *theta, double *out);
    int (*totals)(const Design *, Strided factors, const int64_t *starts, Py_ssize_t runs, const double *by_tile,
                  double *out);
    int (*forms)(const Design *, const double *matrix, double *out);
    int (*invert)(const double *matrix, Py_ssize_t size, double jitter, double *out);
    Py_ssize_t (*draw)(Draw *);
} Kernels;

SHARED extern const Kernels portable_kernels, avx2_kernels, avx512_kernels;
SHARED extern const Kernels *kernels; /* Those in use. */
SHARED extern PyTypeObject TilesType;
SHARED PyObject *csr_gram(PyObject *module, PyObject *args); /* In sparse.c. */
SHARED PyObject *csr_forms(PyObject *module, PyObject *args);

INLINE double number_at(Strided vector, Py_ssize_t i) {
    double value;
    memcpy(&value, vector.data + i * vector.step, sizeof value);
    return value;
}

INLINE uint32_t code_at(Strided vector, Py_ssize_t i) {
    uint32_t code;
    memcpy(&code, vector.data + i * vector.step, sizeof code);
    return code;
}

#endif

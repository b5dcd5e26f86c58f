/* Rows added to, or relieved of, the rows of a table that their codes name. See `_plain.py`. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

#ifdef __GNUC__
#define PREFETCH __builtin_prefetch
#else
#define PREFETCH(address)
#endif

enum { TABLE, CODES, ROWS, FACTORS, MOST_ARGUMENTS };
enum { AHEAD = 16 };

static int fit(const Py_buffer *arrays, int count) {
    for (int k = 0; k < count; k++) {
        const Py_buffer *array = arrays + k;
        const int typed = k == CODES ? array->itemsize == 4 && strchr("il", array->format[0])
                                     : !strcmp(array->format, "d");
        if (!typed || !PyBuffer_IsContiguous(array, 'C') || array->ndim != (k == TABLE || k == ROWS ? 2 : 1))
            return 0;
        if (k > CODES && array->shape[0] != arrays[CODES].shape[0]) return 0;
    }
    const int32_t *codes = arrays[CODES].buf;
    for (Py_ssize_t i = 0; i < arrays[CODES].shape[0]; i++)
        if (codes[i] < 0 || codes[i] >= arrays[TABLE].shape[0]) return 0;
    return arrays[TABLE].shape[1] == arrays[ROWS].shape[1];
}

static void walk(const Py_buffer *arrays, int adding) {
    const int32_t *codes = arrays[CODES].buf;
    const Py_ssize_t count = arrays[ROWS].shape[0], width = arrays[ROWS].shape[1];
    double *table = arrays[TABLE].buf, *row = arrays[ROWS].buf;
    for (Py_ssize_t i = 0; i < count; i++, row += width) {
        if (i + AHEAD < count)
            for (Py_ssize_t j = 0; j < width + 7; j += 8) PREFETCH(table + codes[i + AHEAD] * width + j);
        double *level = table + codes[i] * width;
        if (adding) {
            const double factor = ((const double *)arrays[FACTORS].buf)[i];
            for (Py_ssize_t j = 0; j < width; j++) level[j] += factor * row[j];
        } else {
            for (Py_ssize_t j = 0; j < width; j++) row[j] -= level[j];
        }
    }
}

static PyObject *run(PyObject *const *args, Py_ssize_t count, int adding) {
    const int wanted = adding ? MOST_ARGUMENTS : FACTORS, written = adding ? TABLE : ROWS;
    if (count != wanted) return PyErr_Format(PyExc_TypeError, "expected %d arrays", wanted);
    Py_buffer arrays[MOST_ARGUMENTS];
    int held = 0;
    for (; held < wanted; held++)
        if (PyObject_GetBuffer(args[held], arrays + held, held == written ? PyBUF_RECORDS : PyBUF_RECORDS_RO) < 0)
            break;
    const int fits = held == wanted && fit(arrays, wanted);
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        walk(arrays, adding);
        Py_END_ALLOW_THREADS
    }
    for (int k = 0; k < held; k++) PyBuffer_Release(arrays + k);
    return held == wanted ? PyBool_FromLong(fits) : NULL;
}

PyObject *add_to_levels(PyObject *module, PyObject *const *args, Py_ssize_t count) { return run(args, count, 1); }

PyObject *subtract_levels(PyObject *module, PyObject *const *args, Py_ssize_t count) { return run(args, count, 0); }

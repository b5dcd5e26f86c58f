/* The Gram matrix and the quadratic forms of a CSR array, which holds the rows that a sparse model has kept. */

#include "tiles.h"

static const int32_t *hold_places(Held *held, PyObject *array, Py_ssize_t *count) {
    Py_buffer *view = held->views + held->count;
    if (PyErr_Occurred() || PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0) return NULL;
    held->count++, *count = view->len / 4;
    if (view->itemsize == 4 && strchr("il", view->format[0]) && (uintptr_t)view->buf % 4 == 0) return view->buf;
    return PyErr_SetString(PyExc_ValueError, "expected aligned int32 indices"), NULL;
}

/* The arguments are the array's data, indices and indptr, a square matrix, and a vector over its rows. */
static PyObject *run(PyObject *args, int gram) {
    PyObject *arrays[5];
    if (!PyArg_ParseTuple(args, "OOOOO", arrays, arrays + 1, arrays + 2, arrays + 3, arrays + 4)) return NULL;
    Held held = {0};
    Py_ssize_t entries = -1, places = 0, ends = 0, count = -1, width = -1;
    const double *values = hold(&held, arrays[0], 0, &entries, NULL);
    const int32_t *columns = hold_places(&held, arrays[1], &places), *starts = hold_places(&held, arrays[2], &ends);
    double *matrix = hold(&held, arrays[3], gram, &width, &width), *vector = hold(&held, arrays[4], !gram, &count, NULL);
    int fits = !PyErr_Occurred() && places == entries && ends == count + 1 && starts[0] == 0 && starts[count] <= entries;
    for (Py_ssize_t i = 0; fits && i < count; i++) fits = starts[i] <= starts[i + 1];
    for (Py_ssize_t k = 0; fits && k < starts[count]; k++) fits = 0 <= columns[k] && columns[k] < width;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        if (gram) clear(matrix, width * width);
        for (Py_ssize_t i = 0; i < count; i++) {
            const int32_t first = starts[i], stop = starts[i + 1];
            double form = 0.0;
            for (int32_t k = first; k < stop; k++) {
                double *row = matrix + columns[k] * width, sum = 0.0;
                if (gram)
                    for (int32_t m = first; m < stop; m++) row[columns[m]] += vector[i] * (values[k] * values[m]);
                else
                    for (int32_t m = first; m < stop; m++) sum += row[columns[m]] * values[m];
                form += sum * values[k];
            }
            if (!gram) vector[i] = form;
        }
        Py_END_ALLOW_THREADS
    } else if (!PyErr_Occurred()) {
        PyErr_SetString(PyExc_ValueError, "the arrays are no CSR array of this size");
    }
    release(&held);
    return fits ? Py_NewRef(Py_None) : NULL;
}

PyObject *csr_gram(PyObject *module, PyObject *args) { return run(args, 1); }

PyObject *csr_forms(PyObject *module, PyObject *args) { return run(args, 0); }

/* The checked arrays of `_steps.h`, and the entry of the methods' recursions in the module. */

#include "_steps.h"

static int matches(Py_ssize_t *wanted, Py_ssize_t length) {
    if (*wanted < 0) *wanted = length;
    return *wanted == length;
}

static Py_buffer *view_of(Held *held, PyObject *array, int flags, Py_ssize_t *rows, Py_ssize_t *columns) {
    if (PyErr_Occurred()) return NULL;
    if (held->count == MOST_HELD) return PyErr_SetString(PyExc_SystemError, "too many arrays"), NULL;
    Py_buffer *view = held->views + held->count;
    if (PyObject_GetBuffer(array, view, flags | PyBUF_FORMAT) < 0) return NULL;
    held->count++;
    int sound = view->format && !strcmp(view->format, "d") && view->ndim == (columns ? 2 : 1) && view->buf &&
                view->strides && (size_t)view->buf % sizeof(double) == 0;
    for (int axis = 0; sound && axis < view->ndim; axis++)
        sound = view->strides[axis] % (Py_ssize_t)sizeof(double) == 0;
    if (!sound) PyErr_Format(PyExc_TypeError, "expected an aligned float64 %s", columns ? "matrix" : "vector");
    else if (!matches(rows, view->shape[0]) || (columns && !matches(columns, view->shape[1])))
        PyErr_SetString(PyExc_ValueError, "the arrays differ in size");
    else return view;
    return NULL;
}

double *hold(Held *held, PyObject *array, int writable, Py_ssize_t *rows, Py_ssize_t *columns) {
    Py_buffer *view = view_of(held, array, PyBUF_C_CONTIGUOUS | (writable ? PyBUF_WRITABLE : 0), rows, columns);
    return view ? (double *)view->buf : NULL;
}

const Py_buffer *hold_strided(Held *held, PyObject *array, Py_ssize_t *rows, Py_ssize_t *columns) {
    return view_of(held, array, PyBUF_STRIDES, rows, columns);
}

void release(Held *held) {
    while (held->count) PyBuffer_Release(held->views + --held->count);
}

int load_row(double *x, Py_ssize_t width, Py_ssize_t lead, const double *origin, PyObject *data, PyObject *start) {
    Py_buffer view;
    const Py_ssize_t offset = PyLong_AsSsize_t(start), size = (width - lead) * (Py_ssize_t)sizeof(double);
    if (PyErr_Occurred() || PyObject_GetBuffer(data, &view, PyBUF_SIMPLE) < 0) return -1;
    const int inside = 0 <= offset && offset <= view.len - size;
    if (inside && size) memcpy(x + lead, (const char *)view.buf + offset, (size_t)size);
    PyBuffer_Release(&view);
    if (!inside) return PyErr_SetString(PyExc_ValueError, "the data end before the row does"), -1;
    for (Py_ssize_t j = 0; j < lead; j++) x[j] = 1.0;
    for (Py_ssize_t j = 0; j < width; j++) x[j] -= origin[j];
    return 0;
}

int add_method_loops(PyObject *module) {
    return add_block_loops(module) < 0 || add_implicit_loops(module) < 0 ? -1 : add_kkt_loops(module);
}

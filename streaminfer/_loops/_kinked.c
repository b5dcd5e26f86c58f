/* `KinkedWalker` of `methods/_kinked/_tracker.py`, which documents it. */

#include "_steps.h"

typedef struct {
    PyObject_HEAD
    Held held;
    Py_ssize_t lead, width;
    double fading, gain, give, lowest, highest;
    const double *origin, *metric;
    double *theta, *squares, *total;
    double *x; /* The row, and after it the direction of its step. */
} Walker;

static void Walker_dealloc(Walker *self) {
    release(&self->held);
    PyMem_Free(self->x);
    Py_TYPE(self)->tp_free(self);
}

static int set_up(Walker *self, PyObject *args) {
    PyObject *origin, *metric, *theta, *squares, *total;
    Py_ssize_t one = 1;
    if (!PyArg_ParseTuple(args, "nOOOOOdd(ddd)", &self->lead, &origin, &metric, &theta, &squares, &total, &self->fading,
                          &self->gain, &self->give, &self->lowest, &self->highest))
        return -1;
    self->width = -1;
    self->origin = hold(&self->held, origin, 0, &self->width, NULL);
    self->metric = hold(&self->held, metric, 0, &self->width, &self->width);
    self->theta = hold(&self->held, theta, 1, &self->width, NULL);
    self->squares = hold(&self->held, squares, 1, &self->width, NULL);
    if (!(self->total = hold(&self->held, total, 1, &one, NULL))) return -1;
    if (self->lead < 0 || self->lead > self->width) return PyErr_SetString(PyExc_ValueError, "no such column"), -1;
    return (self->x = PyMem_Calloc((size_t)(2 * self->width + 1), sizeof(double))) ? 0 : (PyErr_NoMemory(), -1);
}

static PyObject *Walker_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Walker *self = (Walker *)type->tp_alloc(type, 0);
    if (self && set_up(self, args) < 0) Py_CLEAR(self);
    return (PyObject *)self;
}

static PyObject *Walker_at(Walker *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 2) return PyErr_Format(PyExc_TypeError, "at takes data and a start");
    if (load_row(self->x, self->width, self->lead, self->origin, args[0], args[1]) < 0) return NULL;
    return PyFloat_FromDouble(dot(self->x, self->theta, self->width));
}

static void walk(Walker *self, double y, double weight) {
    const Py_ssize_t width = self->width;
    const double *x = self->x, total = *self->total = *self->total * self->fading + weight;
    if (weight == 0.0) return;
    const double residual = y - dot(x, self->theta, width);
    double *direction = self->x + width, *squares = self->squares, novelty = 0.0;
    int fills_blind = 0;
    for (Py_ssize_t j = 0; j < width; j++) {
        fills_blind |= squares[j] >= 0.0 && x[j] != 0.0;
        if (squares[j] == 0.0) novelty += x[j] * x[j];
    }
    clear(direction, width), add_rows(direction, 1.0, x, self->metric, width, width);
    for (Py_ssize_t j = 0; fills_blind && j < width; j++) {
        if (squares[j] < 0.0) continue;
        if (squares[j] == 0.0 && novelty > 0.0) self->theta[j] += x[j] * (residual / novelty);
        squares[j] += weight * x[j] * x[j];
        direction[j] = self->gain * total * x[j] / greater(squares[j], 1e-300);
    }
    const double share = weight / total, reach = share * dot(x, direction, width);
    if (novelty > 0.0 || !(reach > 0.0)) return;
    const double step = lesser(greater(residual / (self->give + reach), self->lowest), self->highest);
    add_multiple(self->theta, direction, share * step, width);
}

static PyObject *Walker_add(Walker *self, PyObject *const *args, Py_ssize_t count) {
    double values[3];
    if (count != 5) return PyErr_Format(PyExc_TypeError, "add takes data, a start, y, a weight and an offset");
    for (int i = 0; i < 3; i++)
        if ((values[i] = PyFloat_AsDouble(args[2 + i])) == -1.0 && PyErr_Occurred()) return NULL;
    if (load_row(self->x, self->width, self->lead, self->origin, args[0], args[1]) < 0) return NULL;
    walk(self, values[0] - values[2], values[1]);
    Py_RETURN_TRUE;
}

static PyMethodDef Walker_methods[] = {
    {"at", (PyCFunction)(void (*)(void))Walker_at, METH_FASTCALL, NULL},
    {"add", (PyCFunction)(void (*)(void))Walker_add, METH_FASTCALL, NULL},
    {NULL},
};

PyTypeObject KinkedWalkerType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "streaminfer._loops._compiled.KinkedWalker",
    .tp_basicsize = sizeof(Walker),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Walker_new,
    .tp_dealloc = (destructor)Walker_dealloc,
    .tp_methods = Walker_methods,
};

/* `LabelWalker` of `methods/_joint/_tracker.py`, which documents it. */

#include "_steps.h"

#define LONGEST_STEP 2.0

typedef struct {
    PyObject_HEAD
    Held held;
    Py_ssize_t lead, width, labels;
    const double *origin, *inverse;
    double *theta, *x, *eta, *pulls, *reach, *system, *factors; /* All but the first lie in the memory of `x`. */
} Walker;

static void Walker_dealloc(Walker *self) {
    release(&self->held);
    PyMem_Free(self->x);
    Py_TYPE(self)->tp_free(self);
}

static int set_up(Walker *self, PyObject *args) {
    PyObject *origin, *theta, *inverse;
    if (!PyArg_ParseTuple(args, "nOOO", &self->lead, &origin, &theta, &inverse)) return -1;
    self->width = self->labels = -1;
    self->origin = hold(&self->held, origin, 0, &self->width, NULL);
    if (!(self->theta = hold(&self->held, theta, 1, &self->width, &self->labels))) return -1;
    if (self->lead < 0 || self->lead > self->width || self->width < 1 || self->labels < 1)
        return PyErr_SetString(PyExc_ValueError, "no such column"), -1;
    const Py_ssize_t moving = self->labels - 1;
    Py_ssize_t size = moving * self->width;
    if (!(self->inverse = hold(&self->held, inverse, 0, &size, &size))) return -1;
    self->x = PyMem_Calloc((size_t)(self->width + 2 * self->labels + (size + 2 * moving) * moving), sizeof(double));
    if (self->x == NULL) return PyErr_NoMemory(), -1;
    self->eta = self->x + self->width, self->factors = self->eta + self->labels;
    self->pulls = self->factors + self->labels;
    self->reach = self->pulls + size * moving, self->system = self->reach + moving * moving;
    return 0;
}

static PyObject *Walker_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Walker *self = (Walker *)type->tp_alloc(type, 0);
    if (self && set_up(self, args) < 0) Py_CLEAR(self);
    return (PyObject *)self;
}

/* Sets `x` and `eta`. */
static int load(Walker *self, PyObject *data, PyObject *start) {
    if (load_row(self->x, self->width, self->lead, self->origin, data, start) < 0) return -1;
    clear(self->eta, self->labels);
    add_rows(self->eta, 1.0, self->x, self->theta, self->width, self->labels);
    return 0;
}

static PyObject *Walker_at(Walker *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 2) return PyErr_Format(PyExc_TypeError, "at takes data and a start");
    PyObject *etas = load(self, args[0], args[1]) < 0 ? NULL : PyList_New(self->labels);
    for (Py_ssize_t k = 0; etas && k < self->labels; k++) {
        PyObject *eta = PyFloat_FromDouble(self->eta[k]);
        if (eta) PyList_SET_ITEM(etas, k, eta);
        else Py_CLEAR(etas);
    }
    return etas;
}

static void swap(double *a, double *b) {
    const double kept = *a;
    *a = *b, *b = kept;
}

/* Gaussian elimination, in place. False if there is no finite solution. */
static int solve(double *matrix, double *vector, Py_ssize_t size) {
    for (Py_ssize_t k = 0; k < size; k++) {
        Py_ssize_t best = k;
        for (Py_ssize_t i = k + 1; i < size; i++)
            if (fabs(matrix[i * size + k]) > fabs(matrix[best * size + k])) best = i;
        if (matrix[best * size + k] == 0.0) return 0;
        for (Py_ssize_t j = k; j < size; j++) swap(matrix + k * size + j, matrix + best * size + j);
        swap(vector + k, vector + best);
        for (Py_ssize_t i = k + 1; i < size; i++) {
            const double factor = matrix[i * size + k] / matrix[k * size + k];
            add_multiple(matrix + i * size + k, matrix + k * size + k, -factor, size - k);
            vector[i] -= factor * vector[k];
        }
    }
    for (Py_ssize_t k = size - 1; k >= 0; k--) {
        const double *row = matrix + k * size;
        if (!isfinite(vector[k] = (vector[k] - dot(row + k + 1, vector + k + 1, size - k - 1)) / row[k])) return 0;
    }
    return 1;
}

static void walk(Walker *self, double y, double weight) {
    const Py_ssize_t width = self->width, moving = self->labels - 1, size = moving * width;
    double top = 0.0, total = 0.0, longest = LONGEST_STEP, *shares = self->eta + 1;
    for (Py_ssize_t k = 0; k <= moving; k++) top = greater(top, self->eta[k]);
    for (Py_ssize_t k = 0; k <= moving; k++) total += self->eta[k] = exp(self->eta[k] - top);
    /* A row of `pulls` is the step in all coefficients for a unit of slope in one label's predictor. */
    clear(self->pulls, moving * size);
    for (Py_ssize_t k = 0; k < moving; k++) {
        self->factors[k] = (shares[k] /= total) - ((double)(k + 1) == y);
        add_rows(self->pulls + k * size, weight, self->x, self->inverse + k * width * size, width, size);
        for (Py_ssize_t i = 0; i < moving; i++)
            self->reach[i * moving + k] = dot(self->x, self->pulls + k * size + i * width, width);
    }
    for (Py_ssize_t k = 0; k < moving; k++) {
        double mean = 0.0;
        for (Py_ssize_t i = 0; i < moving; i++) mean += shares[i] * self->reach[i * moving + k];
        for (Py_ssize_t i = 0; i < moving; i++)
            self->system[i * moving + k] = (i == k) + shares[i] * (self->reach[i * moving + k] - mean);
    }
    if (!solve(self->system, self->factors, moving)) return;
    for (Py_ssize_t i = 0; i < moving; i++)
        longest = greater(longest, fabs(dot(self->reach + i * moving, self->factors, moving)));
    for (Py_ssize_t k = 0; k < moving; k++) {
        const double factor = self->factors[k] / (longest / LONGEST_STEP), *pull = self->pulls + k * size;
        for (Py_ssize_t i = 1; i <= moving; i++)
            for (Py_ssize_t j = 0; j < width; j++) self->theta[j * self->labels + i] -= factor * *pull++;
    }
}

static PyObject *Walker_add(Walker *self, PyObject *const *args, Py_ssize_t count) {
    double values[2];
    if (count != 5) return PyErr_Format(PyExc_TypeError, "add takes data, a start, y, a weight and an offset");
    for (int i = 0; i < 2; i++)
        if ((values[i] = PyFloat_AsDouble(args[2 + i])) == -1.0 && PyErr_Occurred()) return NULL;
    if (load(self, args[0], args[1]) < 0) return NULL;
    walk(self, values[0], values[1]);
    Py_RETURN_TRUE;
}

static PyMethodDef Walker_methods[] = {
    {"at", (PyCFunction)(void (*)(void))Walker_at, METH_FASTCALL, NULL},
    {"add", (PyCFunction)(void (*)(void))Walker_add, METH_FASTCALL, NULL},
    {NULL},
};

PyTypeObject LabelWalkerType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "streaminfer._loops._compiled.LabelWalker",
    .tp_basicsize = sizeof(Walker),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Walker_new,
    .tp_dealloc = (destructor)Walker_dealloc,
    .tp_methods = Walker_methods,
};

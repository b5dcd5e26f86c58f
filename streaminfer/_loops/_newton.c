/* `NewtonWalker` of `methods/_newton/_walker.py`, which documents it. */

#include "_steps.h"

#define FAR_STEP 0.2

typedef struct {
    PyObject_HEAD
    PyObject *arguments; /* They keep `loss` alive. */
    Held held;
    Loss loss;
    Py_ssize_t lead, width, others, levels;
    double factor, growth;
    const double *origin, *unseen, *start, *metric;
    double *slopes, *inverse, *weights, *means, *heights;
    Py_ssize_t *places;
    /* The row that is loaded: its columns that are not zero, and their values; then what `split` gives. */
    Py_ssize_t filled, *columns, level;
    double *values, *rest, *direction, value;
} Walker;

static void Walker_dealloc(Walker *self) {
    release(&self->held);
    PyMem_Free(self->places);
    PyMem_Free(self->values);
    Py_XDECREF(self->arguments);
    Py_TYPE(self)->tp_free(self);
}

static int set_up(Walker *self, PyObject *args) {
    PyObject *origin, *unseen, *start, *metric, *quadratic, *a[6];
    Held *held = &self->held;
    self->arguments = Py_NewRef(args);
    if (!PyArg_ParseTuple(args, "O&nOOOOddO!", read_loss, &self->loss, &self->lead, &origin, &unseen, &start, &metric,
                          &self->factor, &self->growth, &PyTuple_Type, &quadratic) ||
        !PyArg_ParseTuple(quadratic, "OOOOOO", a, a + 1, a + 2, a + 3, a + 4, a + 5))
        return -1;
    self->width = self->others = self->levels = -1;
    self->origin = hold(held, origin, 0, &self->width, NULL);
    self->unseen = hold(held, unseen, 0, &self->width, NULL);
    self->start = hold(held, start, 0, &self->width, NULL);
    self->metric = hold(held, metric, 0, &self->width, &self->width);
    const double *places = hold(held, a[0], 0, &self->width, NULL);
    self->slopes = hold(held, a[1], 1, &self->others, NULL);
    self->inverse = hold(held, a[2], 1, &self->others, &self->others);
    self->weights = hold(held, a[3], 1, &self->levels, NULL);
    self->means = hold(held, a[4], 1, &self->levels, &self->others);
    if (!(self->heights = hold(held, a[5], 1, &self->levels, NULL))) return -1;
    self->places = PyMem_Calloc((size_t)(2 * self->width + 1), sizeof(Py_ssize_t));
    self->values = PyMem_Calloc((size_t)(self->width + 2 * self->others + 1), sizeof(double));
    if (!self->places || !self->values) return PyErr_NoMemory(), -1;
    self->columns = self->places + self->width;
    self->rest = self->values + self->width, self->direction = self->rest + self->others;
    int sound = 0 <= self->lead && self->lead <= self->width;
    for (Py_ssize_t j = 0; sound && j < self->width; j++)
        if ((sound = (double)-self->levels <= places[j] && places[j] < (double)self->others))
            self->places[j] = (Py_ssize_t)floor(places[j]);
    return sound ? 0 : (PyErr_SetString(PyExc_ValueError, "a place lies outside the columns"), -1);
}

static PyObject *Walker_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Walker *self = (Walker *)type->tp_alloc(type, 0);
    if (self && set_up(self, args) < 0) Py_CLEAR(self);
    return (PyObject *)self;
}

/* As `load_row`, but it keeps only what is not zero. */
static int load(Walker *self, PyObject *data, PyObject *start) {
    const Py_ssize_t offset = PyLong_AsSsize_t(start), lead = self->lead, width = self->width;
    if (offset == -1 && PyErr_Occurred()) return -1;
    const int fixed = PyBytes_Check(data);
    if (!fixed && !PyByteArray_Check(data)) return PyErr_SetString(PyExc_TypeError, "a row comes as bytes"), -1;
    if (offset < 0 || offset > Py_SIZE(data) - (width - lead) * (Py_ssize_t)sizeof(double))
        return PyErr_SetString(PyExc_ValueError, "the data end before the row does"), -1;
    const char *bytes = (fixed ? PyBytes_AS_STRING(data) : PyByteArray_AS_STRING(data)) + offset;
    const double *origin = self->origin;
    double *values = self->values;
    Py_ssize_t filled = 0, *columns = self->columns;
    for (Py_ssize_t j = 0; j < width; j++) {
        double value = 1.0;
        if (j >= lead) memcpy(&value, bytes + (j - lead) * sizeof value, sizeof value);
        if (value != origin[j]) values[filled] = value - origin[j], columns[filled++] = j;
    }
    self->filled = filled;
    return 0;
}

/* Sets `rest`, `level` and `value`, and gives the predictor. */
INLINE double split(Walker *self) {
    double eta = 0.0;
    clear(self->rest, self->others);
    self->value = 0.0;
    for (Py_ssize_t k = 0; k < self->filled; k++) {
        const Py_ssize_t place = self->places[self->columns[k]];
        if (place >= 0) eta += self->slopes[place] * (self->rest[place] = self->values[k]);
        else self->level = -1 - place, self->value = self->values[k];
    }
    if (self->value == 0.0) return eta;
    add_multiple(self->rest, self->means + self->level * self->others, -self->value, self->others);
    return dot(self->rest, self->slopes, self->others) + self->value * self->heights[self->level];
}

static Derivatives expansion(Loss *loss, double eta, double y, double reach) {
    const Derivatives first = derivatives(loss, eta, y);
    if (fabs(first.slope) * reach <= FAR_STEP) return first;
    double inner = 0.0, outer = -copysign(lesser(fabs(first.slope) * reach, 200.0), first.slope), change = 0.0;
    Derivatives last = first;
    for (int i = 0; i < 50; i++) {
        change = 0.5 * (inner + outer);
        last = derivatives(loss, eta + change, y);
        if ((change + reach * last.slope) * first.slope > 0) inner = change;
        else outer = change;
    }
    last.slope -= last.curvature * change;
    return last;
}

INLINE void walk(Walker *self, double y, double weight, double offset) {
    const Py_ssize_t others = self->others;
    const double now = split(self);
    double slope = weight * (now + offset - y), curvature = weight;
    if (!self->loss.quadratic) {
        double anchored = 0.0, reach = 0.0;
        for (Py_ssize_t i = 0; i < self->filled; i++) {
            const double *row = self->metric + self->columns[i] * self->width;
            double sum = 0.0;
            if (self->filled == self->width) sum = dot(row, self->values, self->width);
            else for (Py_ssize_t k = 0; k < self->filled; k++) sum += row[self->columns[k]] * self->values[k];
            anchored += self->start[self->columns[i]] * self->values[i], reach += sum * self->values[i];
        }
        const Derivatives found = expansion(&self->loss, anchored + offset, y, weight * reach);
        if (self->loss.failed) return;
        slope = weight * (found.slope + found.curvature * (now - anchored)), curvature = weight * found.curvature;
    }
    double *rest = self->rest, *direction = self->direction;
    if (self->value != 0.0) {
        const double value = self->value, before = self->weights[self->level];
        const double after = self->weights[self->level] = before + curvature * value * value;
        self->heights[self->level] -= value * (slope - curvature * dot(rest, self->slopes, others)) / after;
        add_multiple(self->means + self->level * others, rest, curvature * value / after, others);
        slope *= before / after, curvature *= before / after;
    }
    clear(direction, others);
    add_rows(direction, 1.0, rest, self->inverse, others, others);
    const double gain = 1.0 / (1.0 + curvature * fabs(dot(rest, direction, others)));
    add_multiple(self->slopes, direction, -gain * slope, others);
    for (Py_ssize_t i = 0; i < others; i++)
        add_multiple(self->inverse + i * others, direction, -gain * curvature * direction[i], others);
}
WIDE void wide_walk(Walker *self, double y, double weight, double offset) { walk(self, y, weight, offset); }

static PyObject *Walker_at(Walker *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 2) return PyErr_Format(PyExc_TypeError, "at takes data and a start");
    return load(self, args[0], args[1]) < 0 ? NULL : PyFloat_FromDouble(split(self));
}

static PyObject *Walker_add(Walker *self, PyObject *const *args, Py_ssize_t count) {
    double values[3];
    if (count != 5) return PyErr_Format(PyExc_TypeError, "add takes data, a start, y, a weight and an offset");
    for (int i = 0; i < 3; i++)
        if ((values[i] = PyFloat_AsDouble(args[2 + i])) == -1.0 && PyErr_Occurred()) return NULL;
    if (load(self, args[0], args[1]) < 0) return NULL;
    for (Py_ssize_t k = 0; k < self->filled; k++)
        if (self->unseen[self->columns[k]] != 0.0) Py_RETURN_FALSE;
    self->factor *= self->growth;
    self->loss.failed = 0;
    if (HAS_WIDE) wide_walk(self, values[0], values[1] * self->factor, values[2]);
    else walk(self, values[0], values[1] * self->factor, values[2]);
    return self->loss.failed ? NULL : Py_NewRef(Py_True);
}

static PyMethodDef Walker_methods[] = {
    {"at", (PyCFunction)(void (*)(void))Walker_at, METH_FASTCALL, NULL},
    {"add", (PyCFunction)(void (*)(void))Walker_add, METH_FASTCALL, NULL},
    {NULL},
};

PyTypeObject NewtonWalkerType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "streaminfer._loops._compiled.NewtonWalker",
    .tp_basicsize = sizeof(Walker),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Walker_new,
    .tp_dealloc = (destructor)Walker_dealloc,
    .tp_methods = Walker_methods,
};

/* The implicit step of methods/_proximal/, whose functions of the same names define it. */

#include "_steps.h"

/* See `_solvers.implicit_slope`. */
static double implicit_slope(Loss *loss, double eta, double y, double reach, Derivatives at) {
    const double plain = -reach * at.slope;
    if (!(fabs(plain) > 1e-290)) return at.slope;
    double low = lesser(plain, 0.0), high = greater(plain, 0.0);
    double move = plain / (1.0 + reach * at.curvature), last = INFINITY;
    for (int trial = 0; trial < 200; trial++) {
        at = derivatives(loss, eta + move, y);
        const double excess = move + reach * at.slope, change = excess / (1.0 + reach * at.curvature);
        if (excess > 0.0) high = move;
        else low = move;
        if (fabs(change) <= 1e-9 * lesser(fabs(move), loss->scale) + 4e-16 * (fabs(eta) + fabs(move))) {
            move -= change;
            break;
        }
        if (low < move - change && move - change < high && fabs(change) < 0.5 * last) {
            move -= change, last = fabs(change);
        } else {
            double middle = 0.5 * (low + high);
            if (high - low > 4.0 * (lesser(fabs(low), fabs(high)) + 1.0)) middle = sinh(0.5 * (asinh(low) + asinh(high)));
            if (!(low < middle && middle < high)) break;
            last = fabs(middle - move), move = middle;
        }
    }
    return -move / reach;
}

typedef struct {
    double linear, slope, curvature, landed, reach, stride;
} Row;

/* The equation of one row of `update_rows`, given its `x @ theta` and its `x @ direction`. */
INLINE Row solved(Loss *loss, double linear, double length, double y, double offset, double size) {
    const double reach = size * greater(length, 0.0);
    const Derivatives at = derivatives(loss, linear + offset, y);
    /* The division does not wait for theta. */
    const double landed =
        loss->quadratic ? at.slope * (1.0 / (1.0 + reach)) : implicit_slope(loss, linear + offset, y, reach, at);
    return (Row){linear, at.slope, at.curvature, landed, reach, reach > 0.0 ? size * landed : 0.0};
}

/* The products of the next row with theta, with this row's direction and with its own. */
typedef struct {
    double linear, cross, length;
} Products;

/* Moves theta by `-stride * last` and adds it to `total`, and gives the products of the row after `direction`'s. */
INLINE Products moved(double *theta, double *total, const double *last, double stride, const double *direction,
                      const double *x, const double *next_direction, Py_ssize_t width) {
    Products p = {0.0, 0.0, 0.0};
    Py_ssize_t j = 0;
#ifdef FOUR
    Four linear = {0.0}, cross = {0.0}, length = {0.0};
    for (; j + 4 <= width; j += 4) {
        const Four t = FOUR(theta + j) - stride * FOUR(last + j), values = FOUR(x + j);
        linear += values * t, cross += values * FOUR(direction + j), length += values * FOUR(next_direction + j);
        FOUR(theta + j) = t, FOUR(total + j) += t;
    }
    p = (Products){sum_of(&linear), sum_of(&cross), sum_of(&length)};
    for (int k = 0; k < 3 && j < width; k++, j++) {
#else
    for (; j < width; j++) {
#endif
        const double t = theta[j] - stride * last[j];
        p.linear += x[j] * t, p.cross += x[j] * direction[j], p.length += x[j] * next_direction[j];
        theta[j] = t, total[j] += t;
    }
    return p;
}

typedef struct {
    Loss loss;
    Py_ssize_t rows, width;
    const Py_buffer *x, *directions;
    const double *y, *offsets, *sizes;
    double *theta, *total, *per_row, *spare;
} Sweep;

INLINE void sweep(Sweep *s) {
    const Py_ssize_t rows = s->rows, width = s->width;
    const double *y = s->y, *offsets = s->offsets, *sizes = s->sizes;
    double *theta = s->theta, *total = s->total, *per_row = s->per_row, *ignored = s->spare + 2 * TILE_ROWS * width;
    Loss loss = s->loss;
    for (Py_ssize_t first = 0; first < rows && !loss.failed; first += TILE_ROWS) {
        const Py_ssize_t count = rows - first < TILE_ROWS ? rows - first : TILE_ROWS;
        Py_ssize_t x_stride, stride;
        const double *x = rows_of(s->x, first, count, s->spare, &x_stride), *directions = x;
        if (s->directions == s->x) stride = x_stride;
        else directions = rows_of(s->directions, first, count, s->spare + TILE_ROWS * width, &stride);
        /* Theta is kept one step behind, and the next row's predictor is corrected for that step. The pass over
           the columns then need not wait for this row's equation. */
        double linear = dot(x, theta, width), length = dot(x, directions, width), behind = 0.0;
        for (Py_ssize_t k = 0, i = first; k < count; k++, i++) {
            const double *direction = directions + k * stride;
            const Py_ssize_t next = k + 1 < count ? k + 1 : k;
            const Products p = moved(theta, k ? total : ignored, k ? direction - stride : direction, behind, direction,
                                     x + next * x_stride, directions + next * stride, width);
            const Row row = solved(&loss, linear, length, y[i], offsets[i], sizes[i]);
            behind = row.stride, linear = p.linear - behind * p.cross, length = p.length;
            double *out = per_row + i;
            out[0] = row.linear, out[rows] = row.slope, out[2 * rows] = row.curvature;
            out[3 * rows] = row.landed, out[4 * rows] = row.reach;
        }
        add_multiple(theta, directions + (count - 1) * stride, -behind, width);
        add_multiple(total, theta, 1.0, width);
    }
}
WIDE void wide_sweep(Sweep *s) { sweep(s); }

static PyObject *update_rows(PyObject *module, PyObject *args) {
    Sweep s = {.rows = -1, .width = -1};
    Held held = {.count = 0};
    Py_ssize_t five = 5;
    PyObject *x, *directions, *y, *offsets, *sizes, *theta, *total, *per_row;
    if (!PyArg_ParseTuple(args, "O&OOOOOOOO", read_loss, &s.loss, &x, &directions, &y, &offsets, &sizes, &theta,
                          &total, &per_row))
        return NULL;
    s.x = hold_strided(&held, x, &s.rows, &s.width);
    s.directions = directions == x ? s.x : hold_strided(&held, directions, &s.rows, &s.width);
    s.y = hold(&held, y, 0, &s.rows, NULL);
    s.offsets = hold(&held, offsets, 0, &s.rows, NULL);
    s.sizes = hold(&held, sizes, 0, &s.rows, NULL);
    s.theta = hold(&held, theta, 1, &s.width, NULL);
    s.total = hold(&held, total, 1, &s.width, NULL);
    s.per_row = hold(&held, per_row, 1, &five, &s.rows);
    if (s.per_row && !(s.spare = PyMem_Calloc((size_t)s.width + 1, (2 * TILE_ROWS + 1) * sizeof(double))))
        PyErr_NoMemory();
    if (s.spare) {
        PyThreadState *state = let_threads_run(&s.loss);
        if (HAS_WIDE) wide_sweep(&s);
        else sweep(&s);
        take_back(state);
    }
    PyMem_Free(s.spare);
    release(&held);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

/* See `_tracker.ImplicitWalker`. */
typedef struct {
    PyObject_HEAD
    Held held;
    Loss loss;
    PyObject *row_loss, *theta_array;
    Py_ssize_t width, lead, steps, taken;
    const double *origin, *metric, *sizes, *unseen;
    double *iterate, *theta, *x, count;
    int corrected;
} Walker;

static void Walker_dealloc(Walker *self) {
    release(&self->held);
    Py_XDECREF(self->row_loss);
    Py_XDECREF(self->theta_array);
    PyMem_Free(self->x);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *Walker_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Walker *self = (Walker *)type->tp_alloc(type, 0);
    if (self == NULL) return NULL;
    PyObject *loss, *origin, *metric, *sizes, *unseen, *iterate, *mean;
    if (PyArg_ParseTuple(args, "OnOOOOOOdp", &loss, &self->lead, &origin, &metric, &sizes, &unseen, &iterate, &mean,
                         &self->count, &self->corrected) &&
        read_loss(loss, &self->loss)) {
        Held *held = &self->held;
        self->row_loss = Py_NewRef(loss), self->theta_array = Py_NewRef(mean == Py_None ? iterate : mean);
        self->width = self->steps = -1;
        self->origin = hold(held, origin, 0, &self->width, NULL);
        self->metric = metric == Py_None ? NULL : hold(held, metric, 0, &self->width, &self->width);
        self->sizes = hold(held, sizes, 0, &self->steps, NULL);
        self->unseen = hold(held, unseen, 0, &self->width, NULL);
        self->iterate = hold(held, iterate, 1, &self->width, NULL);
        self->theta = hold(held, self->theta_array, 1, &self->width, NULL);
    }
    if (self->theta) {
        if (self->lead < 0 || self->lead > self->width) PyErr_SetString(PyExc_ValueError, "lead is not a column");
        else if (!(self->x = PyMem_Calloc((size_t)self->width + 1, 2 * sizeof(double)))) PyErr_NoMemory();
        else return (PyObject *)self;
    }
    Py_DECREF(self);
    return NULL;
}

static PyObject *Walker_at(Walker *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 2) return PyErr_Format(PyExc_TypeError, "at takes data and a start");
    if (load_row(self->x, self->width, self->lead, self->origin, args[0], args[1]) < 0) return NULL;
    return PyFloat_FromDouble(dot(self->x, self->theta, self->width));
}

INLINE void walk(Walker *self, double size, double y, double weight, double offset) {
    const Py_ssize_t width = self->width;
    double *direction = self->metric ? self->x + width : self->x;
    if (self->metric) clear(direction, width), add_rows(direction, 1.0, self->x, self->metric, width, width);
    const double linear = dot(self->x, self->iterate, width), length = dot(self->x, direction, width);
    const Row row = solved(&self->loss, linear, length, y, offset, size * weight);
    add_multiple(self->iterate, direction, -row.stride, width);
    if (self->theta == self->iterate) return;
    const double share = 1.0 / ++self->count, pull = self->corrected ? weight * row.landed : 0.0;
    for (Py_ssize_t j = 0; j < width; j++)
        self->theta[j] += (self->iterate[j] - pull * direction[j] - self->theta[j]) * share;
}
WIDE void wide_walk(Walker *self, double size, double y, double weight, double offset) {
    walk(self, size, y, weight, offset);
}

static PyObject *Walker_add(Walker *self, PyObject *const *args, Py_ssize_t count) {
    double values[3];
    if (count != 5) return PyErr_Format(PyExc_TypeError, "add takes data, a start, y, a weight and an offset");
    for (int i = 0; i < 3; i++)
        if ((values[i] = PyFloat_AsDouble(args[2 + i])) == -1.0 && PyErr_Occurred()) return NULL;
    if (load_row(self->x, self->width, self->lead, self->origin, args[0], args[1]) < 0) return NULL;
    int novel = self->taken >= self->steps;
    for (Py_ssize_t j = 0; j < self->width; j++) novel |= self->unseen[j] != 0.0 && self->x[j] != 0.0;
    if (novel) Py_RETURN_FALSE;
    const double size = self->sizes[self->taken++];
    self->loss.failed = 0;
    if (HAS_WIDE) wide_walk(self, size, values[0], values[1], values[2]);
    else walk(self, size, values[0], values[1], values[2]);
    return self->loss.failed ? NULL : Py_NewRef(Py_True);
}

static PyObject *Walker_theta(Walker *self, void *unused) { return Py_NewRef(self->theta_array); }

static PyMethodDef Walker_methods[] = {
    {"at", (PyCFunction)(void (*)(void))Walker_at, METH_FASTCALL, NULL},
    {"add", (PyCFunction)(void (*)(void))Walker_add, METH_FASTCALL, NULL},
    {NULL},
};
static PyGetSetDef Walker_members[] = {{"theta", (getter)Walker_theta}, {NULL}};

static PyTypeObject WalkerType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "streaminfer._loops._compiled.ImplicitWalker",
    .tp_basicsize = sizeof(Walker),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Walker_new,
    .tp_dealloc = (destructor)Walker_dealloc,
    .tp_methods = Walker_methods,
    .tp_getset = Walker_members,
};

int add_implicit_loops(PyObject *module) {
    static PyMethodDef functions[] = {{"update_rows", update_rows, METH_VARARGS, NULL}, {NULL}};
    return PyModule_AddFunctions(module, functions) < 0 ? -1 : PyModule_AddType(module, &WalkerType);
}

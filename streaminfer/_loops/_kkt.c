/* StoSQP as published, on a regression under linear constraints. `_stosqp.StoSQP._plain_step` defines the step,
   and the equation numbers are its paper's. See `_linear_walker.py` for what Python passes in. */

#include "_tangents.h"

/* Park and Miller's generator, as in `_draws.py`. */
#define MODULUS 2147483647LL
static long long next_draw(long long draw) { return draw * 48271 % MODULUS; }

/* See `_sketch.kaczmarz`. */
INLINE long long project(const double *system, const double *target, Py_ssize_t steps, long long draw,
                         double *solution, Py_ssize_t size) {
    for (Py_ssize_t k = 0; k < steps && size; k++) {
        draw = next_draw(draw);
        const Py_ssize_t i = (Py_ssize_t)(draw * size / MODULUS);
        const double *row = system + i * size, length = dot(row, row, size);
        if (length > 0.0) add_multiple(solution, row, (target[i] - dot(row, solution, size)) / length, size);
    }
    return draw;
}

static int check_draw(long long draw) {
    if (0 <= draw && draw < MODULUS) return 1;
    return PyErr_SetString(PyExc_ValueError, "the draw is out of range"), 0;
}

static PyObject *kaczmarz(PyObject *module, PyObject *args) {
    PyObject *system, *target, *solution;
    Py_ssize_t steps, size = -1;
    long long draw;
    Held held = {.count = 0};
    if (!PyArg_ParseTuple(args, "OOnLO", &system, &target, &steps, &draw, &solution) || !check_draw(draw)) return NULL;
    const double *a = hold(&held, system, 0, &size, &size), *b = hold(&held, target, 0, &size, NULL);
    double *x = hold(&held, solution, 1, &size, NULL);
    if (x) draw = project(a, b, steps, draw, x, size);
    release(&held);
    return x ? PyLong_FromLongLong(draw) : NULL;
}

/* The entries of `tally`. */
enum { N, CLOCK, DRAW, SKETCH_ERROR, TALLIES };
#define LARGEST 1e70

typedef struct {
    PyObject_HEAD
    Held held;
    Loss loss;
    PyObject *row_loss;
    /* There are `count` constraints `jacobian @ theta + offset = 0`. The rows of `inverse` are the columns of the
       Jacobian's pseudo-inverse, and the `rank` rows of `tangent` are an orthonormal basis of its null space. */
    Py_ssize_t width, count, rank, sketch_steps;
    const double *jacobian, *offset, *inverse, *tangent;
    double step, decay, adaptivity, rounding, least_curvature;
    double *theta, *multipliers, *hessian, *tally;
    Tangents tangents;
    /* What `at` and `add` need: see `follow`. */
    Py_ssize_t lead;
    const double *origin;
    double *estimate, averaged;
    int feasible;
    /* Work space. `move` is the primal step and then the dual one. */
    double *memory, *x, *normal, *residual, *along, *move, *system, *target, *sketch, *tile;
} Walker;

/* `normal` = the shortest step from theta to the constraints. */
INLINE void find_normal(Walker *w) {
    clear(w->normal, w->width);
    for (Py_ssize_t i = 0; i < w->count; i++) {
        const double value = dot(w->jacobian + i * w->width, w->theta, w->width) + w->offset[i];
        add_multiple(w->normal, w->inverse + i * w->width, -value, w->width);
    }
}

/* to += (B + shift) @ vector, where B is the mean Hessian, or the identity before any row. */
INLINE void add_model(Walker *w, double *to, const double *vector, double shift) {
    if (w->tally[N] > 0) add_rows(to, 1.0, vector, w->hessian, w->width, w->width);
    add_multiple(to, vector, shift + (w->tally[N] > 0 ? 0.0 : 1.0), w->width);
}

/* (2): factorises B + Delta on the tangent space, and gives the multiple of the identity that Delta is. */
INLINE double convexify(Walker *w) {
    const Py_ssize_t width = w->width, rank = w->rank;
    Tangents *t = &w->tangents;
    double trace = w->tally[N] > 0 ? 0.0 : (double)width;
    for (Py_ssize_t j = 0; j < width && w->tally[N] > 0; j++) trace += w->hessian[j * width + j];
    const double least = w->rounding * fabs(trace);
    if (!rank || t->floor > 4.0 * least) return 0.0;
    for (Py_ssize_t i = 0; i < rank; i++) {
        clear(w->along, width), add_model(w, w->along, w->tangent + i * width, 0.0);
        for (Py_ssize_t j = i; j < rank; j++)
            t->upper[i * rank + j] = t->upper[j * rank + i] = dot(w->along, w->tangent + j * width, width);
    }
    const double lowest = least_eigenvalue(t), shift = lowest <= least ? w->least_curvature - lowest : 0.0;
    factorise(t, shift);
    t->floor = shift == 0.0 && w->tally[N] > 0 ? lowest : 0.0;
    return shift;
}

/* (6): replaces `move` by what the sketches make of it, and gives their squared relative error. */
INLINE double sketch_move(Walker *w, double shift, long long *draw) {
    const Py_ssize_t width = w->width, size = width + w->count;
    for (Py_ssize_t i = 0; i < width; i++) {
        double *row = w->system + i * size;
        if (w->tally[N] > 0) copy(row, w->hessian + i * width, width);
        else clear(row, width), row[i] = 1.0;
        row[i] += shift;
        for (Py_ssize_t k = 0; k < w->count; k++)
            row[width + k] = w->system[(width + k) * size + i] = w->jacobian[k * width + i];
    }
    for (Py_ssize_t i = 0; i < size; i++) w->target[i] = dot(w->system + i * size, w->move, size);
    clear(w->sketch, size);
    *draw = project(w->system, w->target, w->sketch_steps, *draw, w->sketch, size);
    const double length = dot(w->move, w->move, size);
    add_multiple(w->move, w->sketch, -1.0, size);
    const double miss = dot(w->move, w->move, size) / greater(length, 1e-300);
    copy(w->move, w->sketch, size);
    return miss;
}

/* Algorithm 1, lines 3 to 6, on one row. Gives the weighted derivatives that it used. */
INLINE Derivatives step(Walker *w, const double *x, double y, double weight, double offset) {
    const Py_ssize_t width = w->width, count = w->count, rank = w->rank;
    double *tally = w->tally, *primal = w->move, *dual = w->move + width;
    Derivatives at = derivatives(&w->loss, dot(x, w->theta, width) + offset, y);
    at.slope *= weight, at.curvature *= weight;
    const double length = dot(x, x, width), n = tally[N];
    if (!(at.slope * at.slope * length < LARGEST * LARGEST && fabs(at.curvature * length) < LARGEST))
        at.slope = at.curvature = 0.0;

    /* (3): the Newton system, solved in the normal space and then in the tangent space. */
    const double shift = convexify(w);
    find_normal(w);
    clear(w->residual, width), add_multiple(w->residual, x, at.slope, width);
    add_rows(w->residual, 1.0, w->multipliers, w->jacobian, count, width);
    copy(primal, w->residual, width), add_model(w, primal, w->normal, shift);
    for (Py_ssize_t i = 0; i < rank; i++) w->along[i] = dot(w->tangent + i * width, primal, width);
    solve(&w->tangents, w->along);
    copy(primal, w->normal, width), add_rows(primal, -1.0, w->along, w->tangent, rank, width);
    if (count) add_model(w, w->residual, primal, shift);
    for (Py_ssize_t i = 0; i < count; i++) dual[i] = -dot(w->inverse + i * width, w->residual, width);

    /* (9) */
    const long long first_draw = next_draw((long long)tally[DRAW]);
    const double beta = w->step * pow(tally[CLOCK], -w->decay), chance = (double)first_draw / (double)MODULUS;
    const double alpha = w->adaptivity > 0.0 ? beta + chance * pow(beta, w->adaptivity) : beta;
    long long draw = first_draw;
    double error = tally[SKETCH_ERROR];
    if (w->sketch_steps > 0) error += (sketch_move(w, shift, &draw) - error) * 2 / (n + 2);

    /* (8). A step that overflows is not taken. */
    blend(primal, alpha, w->theta, 1.0, width), blend(dual, alpha, w->multipliers, 1.0, count);
    tally[N] += 1, tally[CLOCK] += 1, tally[DRAW] = (double)first_draw;
    if (!(dot(w->move, w->move, width + count) + error < 1e150)) return at;
    copy(w->theta, primal, width), copy(w->multipliers, dual, count);
    tally[DRAW] = (double)draw, tally[SKETCH_ERROR] = error;
    const double kept = n / (n + 1), fresh = at.curvature / (n + 1);
    for (Py_ssize_t i = 0; i < width; i++) blend(w->hessian + i * width, kept, x, fresh * x[i], width);
    for (Py_ssize_t i = 0; i < rank; i++) w->along[i] = dot(w->tangent + i * width, x, width);
    update(&w->tangents, kept, fresh, w->along);
    return at;
}
static Derivatives plain_step(Walker *w, const double *x, double y, double weight, double offset) {
    return step(w, x, y, weight, offset);
}
WIDE Derivatives wide_step(Walker *w, const double *x, double y, double weight, double offset) {
    return step(w, x, y, weight, offset);
}

/* A step, with the `estimate` after it if there is one. */
static Derivatives advance(Walker *w, const double *x, double y, double weight, double offset) {
    const Py_ssize_t width = w->width;
    const int averaging = w->estimate && w->averaged > 0;
    if (averaging) copy(w->x + width, w->theta, width);
    const Derivatives at = (HAS_WIDE ? wide_step : plain_step)(w, x, y, weight, offset);
    if (averaging) {
        const double share = 1.0 / ++w->averaged;
        for (Py_ssize_t j = 0; j < width; j++) w->estimate[j] += (w->x[width + j] + w->normal[j] - w->estimate[j]) * share;
    } else if (w->estimate) {
        copy(w->estimate, w->theta, width);
        if (w->feasible) find_normal(w), add_multiple(w->estimate, w->normal, 1.0, width);
    }
    return at;
}

static void Walker_dealloc(Walker *self) {
    release(&self->held);
    Py_XDECREF(self->row_loss);
    PyMem_Free(self->memory);
    Py_TYPE(self)->tp_free(self);
}

static int allocate(Walker *w) {
    const Py_ssize_t width = w->width, rank = w->rank, size = width + w->count;
    if (rank > width || size > 30000) return PyErr_SetString(PyExc_ValueError, "the system is too large"), 0;
    Tangents *t = &w->tangents;
    double **parts[] = {&w->x,      &w->normal, &w->residual, &w->along, &w->move, &w->system,
                        &w->target, &w->sketch, &w->tile,     &t->upper, &t->spare};
    const Py_ssize_t lengths[] = {2 * width, width, width, width, size, w->sketch_steps > 0 ? size * size : 0,
                                  size, size, TILE_ROWS * width, rank * rank, rank * (rank + 2)};
    size_t total = 1, used = 0;
    for (size_t i = 0; i < sizeof lengths / sizeof *lengths; i++) total += (size_t)lengths[i];
    if (!(w->memory = PyMem_Calloc(total, sizeof(double)))) return PyErr_NoMemory(), 0;
    for (size_t i = 0; i < sizeof lengths / sizeof *lengths; used += (size_t)lengths[i++]) *parts[i] = w->memory + used;
    t->size = rank;
    return 1;
}

static PyObject *Walker_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Walker *w = (Walker *)type->tp_alloc(type, 0);
    if (w == NULL) return NULL;
    PyObject *loss, *jacobian, *offset, *inverse, *tangent, *theta, *multipliers, *hessian, *tally;
    Py_ssize_t tallies = TALLIES;
    if (PyArg_ParseTuple(args, "O(dddndd)(OOOO)(OOOO)", &loss, &w->step, &w->decay, &w->adaptivity, &w->sketch_steps,
                         &w->rounding, &w->least_curvature, &jacobian, &offset, &inverse, &tangent, &theta,
                         &multipliers, &hessian, &tally) &&
        read_loss(loss, &w->loss)) {
        w->row_loss = Py_NewRef(loss);
        w->width = w->count = w->rank = -1;
        w->jacobian = hold(&w->held, jacobian, 0, &w->count, &w->width);
        w->offset = hold(&w->held, offset, 0, &w->count, NULL);
        w->inverse = hold(&w->held, inverse, 0, &w->count, &w->width);
        w->tangent = hold(&w->held, tangent, 0, &w->rank, &w->width);
        w->theta = hold(&w->held, theta, 1, &w->width, NULL);
        w->multipliers = hold(&w->held, multipliers, 1, &w->count, NULL);
        w->hessian = hold(&w->held, hessian, 1, &w->width, &w->width);
        w->tally = hold(&w->held, tally, 1, &tallies, NULL);
    }
    if (w->tally && allocate(w)) return (PyObject *)w;
    Py_DECREF(w);
    return NULL;
}

/* Before any steps: Python can reach `tally` between calls. */
static int ready(Walker *w) {
    const double draw = w->tally[DRAW];
    w->loss.failed = 0;
    return !PyErr_Occurred() && check_draw(0 <= draw && draw < (double)MODULUS ? (long long)draw : -1);
}

static PyObject *Walker_run(Walker *w, PyObject *args) {
    PyObject *arrays[6];
    Py_ssize_t rows = -1, two = 2, stride;
    Held held = {.count = 0};
    if (!PyArg_ParseTuple(args, "OOOOOO", arrays, arrays + 1, arrays + 2, arrays + 3, arrays + 4, arrays + 5)) return NULL;
    const Py_buffer *x = hold_strided(&held, arrays[0], &rows, &w->width);
    const double *y = hold(&held, arrays[1], 0, &rows, NULL), *weights = hold(&held, arrays[2], 0, &rows, NULL);
    const double *offsets = hold(&held, arrays[3], 0, &rows, NULL);
    double *iterates = hold(&held, arrays[4], 1, &rows, &w->width), *used = hold(&held, arrays[5], 1, &two, &rows);
    if (ready(w)) {
        PyThreadState *state = let_threads_run(&w->loss);
        for (Py_ssize_t first = 0; first < rows && !w->loss.failed; first += TILE_ROWS) {
            const Py_ssize_t count = rows - first < TILE_ROWS ? rows - first : TILE_ROWS;
            const double *tile = rows_of(x, first, count, w->tile, &stride);
            for (Py_ssize_t k = 0, i = first; k < count; k++, i++) {
                memmove(iterates + i * w->width, w->theta, (size_t)w->width * sizeof(double));
                const Derivatives at = advance(w, tile + k * stride, y[i], weights[i], offsets[i]);
                used[i] = at.slope, used[rows + i] = at.curvature;
            }
        }
        take_back(state);
    }
    release(&held);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *Walker_follow(Walker *w, PyObject *args) {
    PyObject *origin, *estimate;
    if (w->origin) return PyErr_Format(PyExc_ValueError, "a walker follows one estimate");
    if (!PyArg_ParseTuple(args, "nOOdp", &w->lead, &origin, &estimate, &w->averaged, &w->feasible)) return NULL;
    if (w->lead < 0 || w->lead > w->width) return PyErr_Format(PyExc_ValueError, "lead is not a column");
    w->origin = hold(&w->held, origin, 0, &w->width, NULL);
    w->estimate = hold(&w->held, estimate, 1, &w->width, NULL);
    return w->estimate ? Py_NewRef(Py_None) : NULL;
}

static int load(Walker *w, PyObject *const *args, int counted) {
    if (counted && w->estimate) return load_row(w->x, w->width, w->lead, w->origin, args[0], args[1]);
    return PyErr_SetString(PyExc_TypeError, "the arguments are not a tracker's, or follow was not called"), -1;
}

static PyObject *Walker_at(Walker *w, PyObject *const *args, Py_ssize_t count) {
    return load(w, args, count == 2) < 0 ? NULL : PyFloat_FromDouble(dot(w->x, w->estimate, w->width));
}

static PyObject *Walker_add(Walker *w, PyObject *const *args, Py_ssize_t count) {
    double values[3];
    if (load(w, args, count == 5) < 0) return NULL;
    for (int i = 0; i < 3; i++)
        if ((values[i] = PyFloat_AsDouble(args[2 + i])) == -1.0 && PyErr_Occurred()) return NULL;
    if (!ready(w)) return NULL;
    advance(w, w->x, values[0], values[1], values[2]);
    return w->loss.failed ? NULL : Py_NewRef(Py_True);
}

static PyObject *Walker_theta(Walker *w, void *unused) {
    return Py_NewRef(w->estimate ? w->held.views[w->held.count - 1].obj : Py_None);
}

static PyMethodDef Walker_methods[] = {
    {"run", (PyCFunction)Walker_run, METH_VARARGS, NULL},
    {"follow", (PyCFunction)Walker_follow, METH_VARARGS, NULL},
    {"at", (PyCFunction)(void (*)(void))Walker_at, METH_FASTCALL, NULL},
    {"add", (PyCFunction)(void (*)(void))Walker_add, METH_FASTCALL, NULL},
    {NULL},
};
static PyGetSetDef Walker_members[] = {{"theta", (getter)Walker_theta}, {NULL}};

static PyTypeObject WalkerType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "streaminfer._loops._compiled.KKTWalker",
    .tp_basicsize = sizeof(Walker),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Walker_new,
    .tp_dealloc = (destructor)Walker_dealloc,
    .tp_methods = Walker_methods,
    .tp_getset = Walker_members,
};

int add_kkt_loops(PyObject *module) {
    static PyMethodDef functions[] = {{"kaczmarz", kaczmarz, METH_VARARGS, NULL}, {NULL}};
    return PyModule_AddFunctions(module, functions) < 0 ? -1 : PyModule_AddType(module, &WalkerType);
}

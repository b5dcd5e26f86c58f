/* `Tiles(width, categories, shifts, denses, sparses, columns, parts)`: a checked `Design`, and its products. */

#include "tiles.h"

typedef struct {
    PyObject_HEAD
    Design design;
    Py_buffer *views; /* Of the parts' arrays. */
    Py_ssize_t held;
    Strided *vectors;
} Tiles;

static int refuse(const char *reason) { return PyErr_SetString(PyExc_ValueError, reason), 0; }

static int is_of(const Py_buffer *view, const char *letters, Py_ssize_t size) {
    const char *format = view->format + (view->format[0] == '=');
    return view->itemsize == size && format[0] && !format[1] && strchr(letters, format[0]);
}

/* A copy of a table that is given as bytes, so that it stays as it was checked. */
static void *copied(const char *data, Py_ssize_t bytes, size_t size, Py_ssize_t *count) {
    void *own = PyMem_Malloc((size_t)bytes + 1);
    *count = bytes / (Py_ssize_t)size;
    return own ? memcpy(own, data, (size_t)bytes) : PyErr_NoMemory();
}

static int within(int32_t value, Py_ssize_t low, Py_ssize_t stop) { return low <= value && value < stop; }

static int check_columns(Design *d) {
    int fits = 0 <= d->width && d->width < 1 << 24 && d->dense <= MOST_DENSE;
    Py_ssize_t cells = 0;
    for (Py_ssize_t j = 0; fits && j < d->dense; j++) {
        const Dense c = d->denses[j];
        fits = within(c.column, -1, d->width) && within(c.number, -1, d->numbers) && within(c.category, -1, d->categories);
    }
    if (d->sparse) fits = fits && d->dense && d->denses[0].number < 0 && d->denses[0].category < 0;
    for (Py_ssize_t k = 0; fits && k < d->sparse; cells += d->sparses[k++].levels) {
        const Sparse s = d->sparses[k];
        fits = within(s.number, -1, d->numbers) && within(s.category, 0, d->categories) && s.start == cells && s.levels > 0;
    }
    for (Py_ssize_t cell = 0; fits && cell < d->cells; cell++) fits = within(d->columns[cell], -1, d->width);
    return (fits && cells == d->cells && cells < 1 << 24) || refuse("the columns do not fit together");
}

/* `wanted` vectors of `count` entries: a tuple of them, or an array of vectors by rows. */
static int hold_vectors(Tiles *self, PyObject *given, Py_ssize_t wanted, Py_ssize_t count, int codes, Strided *to) {
    const int listed = PyTuple_Check(given);
    if (listed && PyTuple_GET_SIZE(given) != wanted) return refuse("a part has the wrong number of vectors");
    for (Py_ssize_t k = 0; k < wanted; k++) {
        if (listed || !k) {
            PyObject *array = listed ? PyTuple_GET_ITEM(given, k) : given;
            if (PyObject_GetBuffer(array, self->views + self->held, PyBUF_RECORDS_RO) < 0) return 0;
            self->held++;
        }
        const Py_buffer *view = self->views + self->held - 1;
        if (!(codes ? is_of(view, "il", 4) : is_of(view, "d", 8)) || view->ndim != 2 - listed || !view->strides)
            return refuse("expected float64 numbers and int32 codes");
        if (view->shape[!listed] != count || (!listed && view->shape[0] != wanted))
            return refuse("the arrays differ in size");
        to[k] = (Strided){(const char *)view->buf + (listed || !count ? 0 : k * view->strides[0]), view->strides[!listed]};
    }
    return 1;
}

static int check_codes(const Design *d, const Part *part) {
    for (Py_ssize_t k = 0; k < d->sparse; k++) {
        const Strided codes = part->codes[d->sparses[k].category], side_by_side = {codes.data, sizeof(uint32_t)};
        const uint32_t levels = (uint32_t)d->sparses[k].levels;
        uint32_t beyond = 0;
        if (codes.step == side_by_side.step)
            for (Py_ssize_t i = 0; i < part->count; i++) beyond |= code_at(side_by_side, i) >= levels;
        else
            for (Py_ssize_t i = 0; i < part->count; i++) beyond |= code_at(codes, i) >= levels;
        if (beyond) return refuse("a code has no level");
    }
    return 1;
}

static int hold_parts(Tiles *self, PyObject *parts) {
    Design *d = &self->design;
    const Py_ssize_t each = d->numbers + d->categories;
    d->parts = PyTuple_GET_SIZE(parts);
    d->part = PyMem_Calloc((size_t)d->parts + 1, sizeof(Part));
    self->views = PyMem_Calloc((size_t)(d->parts * each + 1), sizeof(Py_buffer));
    self->vectors = PyMem_Calloc((size_t)(d->parts * each + 1), sizeof(Strided));
    if (!d->part || !self->views || !self->vectors) return PyErr_NoMemory(), 0;
    for (Py_ssize_t p = 0; p < d->parts; p++) {
        Part *part = d->part + p;
        PyObject *item = PyTuple_GET_ITEM(parts, p), *numbers, *codes;
        if (!PyTuple_Check(item)) return refuse("a part is a tuple of a count, numbers and codes");
        if (!PyArg_ParseTuple(item, "nOO", &part->count, &numbers, &codes)) return 0;
        if (part->count < 0 || part->count > PY_SSIZE_T_MAX / 16 - d->count) return refuse("the count is out of range");
        part->numbers = self->vectors + p * each, part->codes = part->numbers + d->numbers;
        if (!hold_vectors(self, numbers, d->numbers, part->count, 0, part->numbers)) return 0;
        part->by_rows = d->numbers > 1 && !PyTuple_Check(numbers) && self->views[self->held - 1].strides[0] == 8;
        if (!hold_vectors(self, codes, d->categories, part->count, 1, part->codes) || !check_codes(d, part)) return 0;
        d->count += part->count;
    }
    return 1;
}

static void Tiles_dealloc(Tiles *self) {
    const Design *d = &self->design;
    const void *owned[] = {d->shifts, d->denses, d->sparses, d->columns, d->part, self->vectors, self->views};
    while (self->held) PyBuffer_Release(self->views + --self->held);
    for (size_t k = 0; k < sizeof owned / sizeof *owned; k++) PyMem_Free((void *)owned[k]);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *Tiles_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    const char *data[4];
    Py_ssize_t width, categories, bytes[4];
    PyObject *parts;
    if (!PyArg_ParseTuple(args, "nny#y#y#y#O!", &width, &categories, data, bytes, data + 1, bytes + 1, data + 2,
                          bytes + 2, data + 3, bytes + 3, &PyTuple_Type, &parts))
        return NULL;
    if (categories < 0 || categories >= 1 << 24) return refuse("the columns do not fit together"), NULL;
    Tiles *self = (Tiles *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    Design *d = &self->design;
    d->width = width, d->categories = categories;
    if ((d->shifts = copied(data[0], bytes[0], sizeof(double), &d->numbers)) &&
        (d->denses = copied(data[1], bytes[1], sizeof(Dense), &d->dense)) &&
        (d->sparses = copied(data[2], bytes[2], sizeof(Sparse), &d->sparse)) &&
        (d->columns = copied(data[3], bytes[3], sizeof(int32_t), &d->cells)) && check_columns(d) &&
        hold_parts(self, parts))
        return (PyObject *)self;
    Py_DECREF(self);
    return NULL;
}

/* A float64 vector of `count` entries with any stride, or None. Calls chain as those of `hold` do. */
static Strided hold_factors(Held *held, PyObject *array, Py_ssize_t count) {
    Py_buffer *view = held->views + held->count;
    if (array == Py_None || PyErr_Occurred() || PyObject_GetBuffer(array, view, PyBUF_RECORDS_RO) < 0)
        return (Strided){NULL, 0};
    held->count++;
    if (is_of(view, "d", 8) && view->ndim == 1 && view->strides && view->shape[0] == count)
        return (Strided){view->buf, view->strides[0]};
    return refuse("expected a float64 for each row"), (Strided){NULL, 0};
}

/* A copy of a vector of int64 that are all rows of the block, or with `rising` starts of runs of them. */
static int64_t *places_in(const Design *d, PyObject *array, int rising, Py_ssize_t *count) {
    Py_buffer view;
    if (PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0) return NULL;
    int fits = is_of(&view, "lq", 8) && view.ndim == 1;
    int64_t *places = copied(view.buf ? view.buf : "", view.len, sizeof(int64_t), count);
    PyBuffer_Release(&view);
    for (Py_ssize_t i = 0; places && fits && i < *count; i++)
        fits = (rising && i ? places[i - 1] : 0) <= places[i] && places[i] < d->count + rising;
    return fits || !places ? places : (PyMem_Free(places), refuse("expected rows of the block, as int64"), NULL);
}

/* Runs a kernel without the GIL, unless an argument was refused, and lets go of the arrays. */
#define RUN(call)                                         \
    if (!PyErr_Occurred()) {                              \
        int status;                                       \
        const Kernels *chosen = kernels;                  \
        Py_BEGIN_ALLOW_THREADS status = chosen->call;     \
        Py_END_ALLOW_THREADS if (status < 0) PyErr_NoMemory(); \
    }                                                     \
    release(&held)

static double *hold_by_tile(Held *held, PyObject *array, Design *d) {
    Py_ssize_t tiles = (d->count + TILE - 1) / TILE;
    return array == Py_None ? NULL : hold(held, array, 1, &tiles, &d->width);
}

static PyObject *finished(void) { return PyErr_Occurred() ? NULL : Py_NewRef(Py_None); }

static PyObject *Tiles_sums(Tiles *self, PyObject *args) {
    PyObject *first, *second, *third, *out;
    if (!PyArg_ParseTuple(args, "OOOO", &first, &second, &third, &out)) return NULL;
    Design d = self->design;
    Held held = {0};
    SumsTask task = {.grams = second == Py_None ? 1 : 2};
    Py_ssize_t rows = task.grams * d.width + 1;
    task.first = hold_factors(&held, first, d.count), task.second = hold_factors(&held, second, d.count);
    task.third = hold_factors(&held, third, d.count), task.out = hold(&held, out, 1, &rows, &d.width);
    RUN(sums(&d, &task));
    return finished();
}

static PyObject *Tiles_squares(Tiles *self, PyObject *args) {
    PyObject *theta, *y, *weight, *offset, *eta, *by_tile, *out;
    if (!PyArg_ParseTuple(args, "OOOOOOO", &theta, &y, &weight, &offset, &eta, &by_tile, &out)) return NULL;
    Design d = self->design;
    Held held = {0};
    SumsTask task = {.grams = 2};
    Py_ssize_t rows = 2 * d.width + 1;
    task.theta = hold(&held, theta, 0, &d.width, NULL), task.y = hold_factors(&held, y, d.count);
    task.first = hold_factors(&held, weight, d.count), task.offset = hold_factors(&held, offset, d.count);
    task.by_tile = hold_by_tile(&held, by_tile, &d);
    task.eta = hold(&held, eta, 1, &d.count, NULL), task.out = hold(&held, out, 1, &rows, &d.width);
    RUN(sums(&d, &task));
    return finished();
}

static PyObject *Tiles_times(Tiles *self, PyObject *args) {
    PyObject *vector, *result;
    if (!PyArg_ParseTuple(args, "OO", &vector, &result)) return NULL;
    Design d = self->design;
    Held held = {0};
    const double *theta = hold(&held, vector, 0, &d.width, NULL);
    double *out = hold(&held, result, 1, &d.count, NULL);
    RUN(times(&d, theta, out));
    return finished();
}

static PyObject *Tiles_forms(Tiles *self, PyObject *args) {
    PyObject *square, *result;
    if (!PyArg_ParseTuple(args, "OO", &square, &result)) return NULL;
    Design d = self->design;
    Held held = {0};
    const double *matrix = hold(&held, square, 0, &d.width, &d.width);
    double *out = hold(&held, result, 1, &d.count, NULL);
    RUN(forms(&d, matrix, out));
    return finished();
}

static PyObject *Tiles_totals(Tiles *self, PyObject *args) {
    PyObject *vector, *places, *known, *result;
    if (!PyArg_ParseTuple(args, "OOOO", &vector, &places, &known, &result)) return NULL;
    Design d = self->design;
    Held held = {0};
    Py_ssize_t runs = 0;
    int64_t *starts = places_in(&d, places, 1, &runs);
    const Strided factors = hold_factors(&held, vector, d.count);
    double *out = hold(&held, result, 1, &runs, &d.width);
    const double *by_tile = hold_by_tile(&held, known, &d);
    RUN(totals(&d, factors, starts, runs, by_tile, out));
    PyMem_Free(starts);
    return finished();
}

static double value_in(const Design *d, const Part *part, int32_t number, Py_ssize_t i) {
    return number < 0 ? 1.0 : number_at(part->numbers[number], i) - d->shifts[number];
}

/* Writes the columns that row `i` fills and their values, and gives their number. */
static Py_ssize_t entries_of(const Design *d, Py_ssize_t i, int32_t *columns, double *values) {
    const Part *part = d->part;
    Py_ssize_t count = 0;
    while (i >= part->count) i -= part++->count;
    for (const Dense *c = d->denses; c < d->denses + d->dense; c++)
        if (c->column >= 0 && (c->category < 0 || code_at(part->codes[c->category], i) == (uint32_t)c->level))
            columns[count] = c->column, values[count++] = value_in(d, part, c->number, i);
    for (const Sparse *s = d->sparses; s < d->sparses + d->sparse; s++) {
        const uint32_t code = code_at(part->codes[s->category], i);
        if (code < (uint32_t)s->levels && d->columns[s->start + code] >= 0)
            columns[count] = d->columns[s->start + code], values[count++] = value_in(d, part, s->number, i);
    }
    return count;
}

/* `take(rows, out)` writes those rows to a matrix, and `take(rows)` gives the three arrays of their CSR form. */
static PyObject *Tiles_take(Tiles *self, PyObject *args) {
    PyObject *places, *matrix = NULL, *result = NULL;
    if (!PyArg_ParseTuple(args, "O|O", &places, &matrix)) return NULL;
    Design d = self->design;
    Held held = {0};
    Py_ssize_t count = 0, filled = 0;
    int64_t *rows = places_in(&d, places, 0, &count);
    double *out = matrix ? hold(&held, matrix, 1, &count, &d.width) : NULL;
    const double most = (double)(matrix ? 1 : count) * (double)(d.dense + d.sparse + 1);
    double *values = most < INT32_MAX / 16 ? PyMem_Malloc((size_t)most * (sizeof(double) + 4) + 8) : NULL;
    if (!values && !PyErr_Occurred()) PyErr_NoMemory();
    if (!PyErr_Occurred()) {
        int32_t *columns = (int32_t *)(values + (size_t)most), *ends = columns + (matrix ? 0 : count * (d.dense + d.sparse));
        if (matrix) clear(out, count * d.width);
        ends[0] = 0;
        for (Py_ssize_t i = 0; i < count; i++) {
            const Py_ssize_t found = entries_of(&d, (Py_ssize_t)rows[i], columns + filled, values + filled);
            if (!matrix) ends[i + 1] = (int32_t)(filled += found);
            else for (Py_ssize_t k = 0; k < found; k++) out[i * d.width + columns[k]] = values[k];
        }
        result = matrix ? Py_NewRef(Py_None)
                        : Py_BuildValue("NNN", PyByteArray_FromStringAndSize((char *)values, filled * 8),
                                        PyByteArray_FromStringAndSize((char *)columns, filled * 4),
                                        PyByteArray_FromStringAndSize((char *)ends, (count + 1) * 4));
    }
    release(&held);
    PyMem_Free(rows), PyMem_Free(values);
    return result;
}

static PyMethodDef methods[] = {
    {"sums", (PyCFunction)Tiles_sums, METH_VARARGS, NULL},
    {"squares", (PyCFunction)Tiles_squares, METH_VARARGS, NULL},
    {"times", (PyCFunction)Tiles_times, METH_VARARGS, NULL},
    {"forms", (PyCFunction)Tiles_forms, METH_VARARGS, NULL},
    {"totals", (PyCFunction)Tiles_totals, METH_VARARGS, NULL},
    {"take", (PyCFunction)Tiles_take, METH_VARARGS, NULL},
    {NULL},
};

PyTypeObject TilesType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "streaminfer._loops._compiled.Tiles",
    .tp_basicsize = sizeof(Tiles),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Tiles_new,
    .tp_dealloc = (destructor)Tiles_dealloc,
    .tp_methods = methods,
};

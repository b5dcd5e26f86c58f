/* `RowReader` of `_reader.py`, which documents it.

   A row's values are gathered before any is read, and each gets a reference of its own before any Python code can
   run. So a value that runs code can change the row or call the reader again without harm. */

#include "_reader.h"

enum { COMPUTED = -1, ARGUMENTS = 3, ON_THE_STACK = 128, REMEMBERED = 64 };

typedef struct {
    PyObject_HEAD
    PyObject *plan, *columns, *named, *scalars; /* All but the first are borrowed from it. */
    PyObject *places;                           /* By name, and by the integer that a name spells. */
    Step *steps;
    Py_ssize_t count, values, target, depth, width;
    int closed, skips;
    /* Rows tend to have the same keys in the same order: those of the last, and their places or -1. */
    struct Seen {
        PyObject *key;
        Py_ssize_t place;
    } *seen;
    Py_ssize_t remembered;
} Reader;

static const struct {
    const char *name;
    Py_ssize_t arguments;
} ACTIONS[ANY_OTHER] = {
    {"number", 0}, {"written", 0}, {"level", 0}, {"time", 0}, {"float", 0}, {"id", 0}, {"integer", 0}, {"constant", 0},
    {"+", 2}, {"-", 2}, {"*", 2}, {"/", 2}, {"<", 2}, {"<=", 2}, {">", 2}, {">=", 2}, {"==", 2}, {"!=", 2},
    {"&", 2}, {"|", 2}, {"where", 3}, {"clip", 3},
};

static int unsound(void) { return PyErr_SetString(PyExc_ValueError, "the plan is not sound"), -1; }

static int add_step(Reader *self, PyObject *fields) {
    Step *step = self->steps + self->count++;
    const char *name;
    PyObject *bounds;
    if (!PyTuple_Check(fields)) return unsound();
    if (!PyArg_ParseTuple(fields, "sOnOOO", &name, &step->function, &step->place, &bounds, &step->detail, &step->absent))
        return -1;
    if ((step->bounded = bounds != Py_None) && !PyArg_Parse(bounds, "(dd)", &step->low, &step->high)) return -1;
    int action = 0;
    while (action < ANY_OTHER && strcmp(name, ACTIONS[action].name)) action++;
    step->action = (Action)action;
    Py_ssize_t taken = 0;
    if (action < CONSTANT) {
        if (step->place < COMPUTED || step->place >= self->values) return unsound();
        if (action == READ_LEVEL && !PyDict_Check(step->detail)) return unsound();
        if (action == READ_LEVEL) step->texts = Py_XNewRef(PyDict_GetItem(step->detail, (PyObject *)&PyUnicode_Type));
        taken = step->place == COMPUTED;
    } else if (action == CONSTANT) {
        if (!PyArg_Parse(step->detail, "d", &step->constant)) return -1;
    } else {
        taken = step->place;
        if (action == ANY_OTHER ? taken < 1 : taken != ACTIONS[action].arguments) return unsound();
        find_loop(step);
    }
    if (taken > self->width) return unsound();
    self->width += 1 - taken;
    self->depth = Py_MAX(self->depth, self->width);
    return 0;
}

static int add_place(Reader *self, PyObject *name, Py_ssize_t place) {
    if (!PyUnicode_CheckExact(name)) return unsound();
    PyObject *number = PyLong_FromSsize_t(place), *whole = NULL, *spelt = NULL;
    int failed = !number || PyDict_SetItem(self->places, name, number) < 0;
    const Py_UCS4 first = PyUnicode_GET_LENGTH(name) ? PyUnicode_READ_CHAR(name, 0) : 0;
    if (!failed && (first == '-' || ('0' <= first && first <= '9'))) {
        if ((whole = PyLong_FromUnicodeObject(name, 10)) && (spelt = PyObject_Str(whole)))
            failed = !PyUnicode_Compare(spelt, name) && PyDict_SetItem(self->places, whole, number) < 0;
        else if (!(failed = !PyErr_ExceptionMatches(PyExc_ValueError))) PyErr_Clear();
    }
    Py_XDECREF(number);
    Py_XDECREF(whole);
    Py_XDECREF(spelt);
    return -failed;
}

static void Reader_dealloc(Reader *self) {
    for (Py_ssize_t i = 0; self->seen && i < self->remembered; i++) Py_XDECREF(self->seen[i].key);
    for (Py_ssize_t i = 0; i < self->count; i++) Py_XDECREF(self->steps[i].texts);
    PyMem_Free(self->seen);
    PyMem_Free(self->steps);
    Py_XDECREF(self->places);
    Py_XDECREF(self->plan);
    Py_TYPE(self)->tp_free(self);
}

static int set_up(Reader *self, PyObject *plan) {
    PyObject *steps;
    self->plan = Py_NewRef(plan);
    if (!PyArg_ParseTuple(plan, "O!O!OnppO!", &PyTuple_Type, &self->columns, &PyTuple_Type, &steps, &self->named,
                          &self->target, &self->closed, &self->skips, &PyDict_Type, &self->scalars))
        return -1;
    self->values = ARGUMENTS + PyTuple_GET_SIZE(self->columns);
    if (self->target < 0 || self->target >= self->values) return unsound();
    self->remembered = self->values + REMEMBERED;
    self->seen = PyMem_Calloc((size_t)self->remembered, sizeof *self->seen);
    self->steps = PyMem_Calloc((size_t)PyTuple_GET_SIZE(steps) + 1, sizeof(Step));
    if (!self->seen || !self->steps || !(self->places = PyDict_New())) return PyErr_NoMemory(), -1;
    for (Py_ssize_t i = ARGUMENTS; i < self->values; i++)
        if (add_place(self, PyTuple_GET_ITEM(self->columns, i - ARGUMENTS), i) < 0) return -1;
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(steps); i++)
        if (add_step(self, PyTuple_GET_ITEM(steps, i)) < 0) return -1;
    return import_dates();
}

static PyObject *Reader_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    PyObject *plan;
    if (!PyArg_ParseTuple(args, "O!", &PyTuple_Type, &plan)) return NULL;
    Reader *self = (Reader *)type->tp_alloc(type, 0);
    if (self && set_up(self, plan) < 0) Py_CLEAR(self);
    return (PyObject *)self;
}

/* The values of one call, by place; NULL where the row lacks a column. Plain floats are read while they are only
   borrowed, because counting references would write to the memory of each. */
typedef struct {
    PyObject **values;
    Py_ssize_t count;
    int owned;
} Row;

static void own(Row *row) {
    for (Py_ssize_t i = ARGUMENTS; !row->owned && i < row->count; i++) Py_XINCREF(row->values[i]);
    row->owned = 1;
}

static void let_go(Row *row) {
    for (Py_ssize_t i = ARGUMENTS; row->owned && i < row->count; i++) Py_XDECREF(row->values[i]);
    row->owned = 0;
}

static void empty(Row *row) {
    let_go(row);
    memset(row->values + ARGUMENTS, 0, (size_t)(row->count - ARGUMENTS) * sizeof *row->values);
}

/* Takes the columns from a row that has many others, by looking each up. False unless all are there. */
static int look_up(const Reader *self, PyObject *x, Row *row) {
    row->owned = 1;
    for (Py_ssize_t i = ARGUMENTS; i < row->count; i++) {
        row->values[i] = Py_XNewRef(PyDict_GetItemWithError(x, PyTuple_GET_ITEM(self->columns, i - ARGUMENTS)));
        if (!row->values[i] || PyDict_CheckExact(row->values[i])) return empty(row), 0;
    }
    return 1;
}

typedef enum { GATHERED, HAS_OTHERS, NEEDS_NAMES } Gathered;

/* Takes the columns by going through the row. Keys are plain text or integers, so no Python code runs. */
static Gathered walk(Reader *self, PyObject *x, PyObject **values) {
    Gathered result = GATHERED;
    PyObject *key, *value;
    for (Py_ssize_t position = 0, i = 0, count = PyDict_GET_SIZE(x); i < count && PyDict_Next(x, &position, &key, &value);
         i++) {
        struct Seen *seen = self->seen + Py_MIN(i, self->remembered - 1);
        if (key != seen->key) {
            if (!PyUnicode_CheckExact(key) && !PyLong_CheckExact(key)) return NEEDS_NAMES;
            PyObject *place = PyDict_GetItemWithError(self->places, key);
            seen->place = place ? PyLong_AsSsize_t(place) : -1;
            Py_XSETREF(seen->key, Py_NewRef(key));
        }
        if (PyDict_CheckExact(value)) return NEEDS_NAMES;
        if (seen->place < 0) result = HAS_OTHERS;
        else if (values[seen->place]) return NEEDS_NAMES;
        else values[seen->place] = value;
    }
    return result;
}

static Outcome gather(Reader *self, PyObject *x, Row *row) {
    Gathered found = NEEDS_NAMES;
    if (PyDict_CheckExact(x)) {
        const Py_ssize_t columns = self->values - ARGUMENTS;
        const int only_text = PyDict_GET_SIZE(self->places) == columns;
        const int worth_it = !self->closed && only_text && PyDict_GET_SIZE(x) > 2 * columns;
        if (worth_it && look_up(self, x, row)) return DONE;
        if (worth_it && PyErr_Occurred()) return FAILED;
        found = walk(self, x, row->values);
    }
    if (found == NEEDS_NAMES) {
        empty(row);
        PyObject *named = PyObject_CallOneArg(self->named, x);
        if (named && PyDict_CheckExact(named)) found = walk(self, named, row->values);
        own(row);
        Py_XDECREF(named);
    }
    return found == GATHERED || (found == HAS_OTHERS && !self->closed) ? DONE : FAILED;
}

static Outcome run(const Reader *self, Row *row, Slot *top) {
    PyObject *const *values = row->values;
    for (const Step *step = self->steps, *end = step + self->count; step < end; step++, top++) {
        Outcome outcome = DONE;
        if (step->action < CONSTANT && step->place != COMPUTED) {
            PyObject *value = values[step->place] ? values[step->place] : step->absent;
            if (step->action <= READ_WRITTEN && PyFloat_CheckExact(value)) {
                if (isnan(top->real = PyFloat_AS_DOUBLE(value))) return MISSING;
            } else own(row), outcome = read_value(step, self->scalars, value, top);
        } else if (step->action < CONSTANT) {
            own(row);
            PyObject *value = PyFloat_FromDouble((--top)->real);
            outcome = value ? read_value(step, self->scalars, value, top) : FAILED;
            Py_XDECREF(value);
        } else if (step->action == CONSTANT) top->real = step->constant;
        else own(row), outcome = compute(step, top -= step->place);
        if (outcome != DONE) return outcome;
        if (step->bounded && !(step->low <= top->real && top->real <= step->high)) return FAILED;
    }
    return DONE;
}

static PyObject *Reader_read(Reader *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 1 + ARGUMENTS) return PyErr_Format(PyExc_TypeError, "read takes x, y, w and offset");
    PyObject *few_values[ON_THE_STACK], **values = few_values, *data = NULL;
    Slot few_slots[ON_THE_STACK], *stack = few_slots;
    if (self->values > ON_THE_STACK || self->depth > ON_THE_STACK) {
        values = PyMem_Malloc((size_t)self->values * sizeof *values);
        stack = PyMem_Malloc((size_t)self->depth * sizeof *stack);
        if (!values || !stack) return PyMem_Free(values), PyMem_Free(stack), PyErr_NoMemory();
    }
    memset(values, 0, (size_t)self->values * sizeof *values);
    for (int i = 0; i < ARGUMENTS; i++) values[i] = args[1 + i];
    Row row = {values, self->values, 0};
    Outcome outcome = gather(self, args[0], &row);
    if (values[0] == Py_None) values[0] = values[self->target];
    if (outcome == DONE) outcome = run(self, &row, stack);
    if (outcome == DONE) data = PyBytes_FromStringAndSize((const char *)stack, self->width * (Py_ssize_t)sizeof *stack);
    let_go(&row);
    if (values != few_values) PyMem_Free(values), PyMem_Free(stack);
    if (outcome == DONE) return data;
    /* An interrupt is passed on. The full reader meets any other error again. */
    if (PyErr_Occurred() && !PyErr_ExceptionMatches(PyExc_Exception)) return NULL;
    PyErr_Clear();
    return Py_NewRef(outcome == MISSING && self->skips ? Py_False : Py_None);
}

static PyMethodDef Reader_methods[] = {
    {"read", (PyCFunction)(void (*)(void))Reader_read, METH_FASTCALL, NULL},
    {NULL},
};

PyTypeObject RowReaderType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "streaminfer._loops._compiled.RowReader",
    .tp_basicsize = sizeof(Reader),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Reader_new,
    .tp_dealloc = (destructor)Reader_dealloc,
    .tp_methods = Reader_methods,
};

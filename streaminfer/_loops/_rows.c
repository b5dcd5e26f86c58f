/* The single-row loops of `_plain.py`, which documents them. The two must do the same. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <string.h>

/* The fields of a Plan. */
enum { NUMBERS, CATEGORIES, CODES, SIZE, TARGET, LABELS, WEIGHT, LOW, HIGH, LARGEST, HEAVIEST, FIELDS };

#define FIELD(name) PyTuple_GET_ITEM(plan, name)
#define BOUND(name) PyFloat_AS_DOUBLE(FIELD(name))

/* A new reference to dict[key], or NULL. Takes over the reference to `key`, which may be NULL. */
static PyObject *lookup(PyObject *dict, PyObject *key) {
    PyObject *value = key ? Py_XNewRef(PyDict_GetItemWithError(dict, key)) : NULL;
    Py_XDECREF(key);
    return value;
}

/* NumPy's dates and durations convert to floats, in whatever unit they have. */
static int is_time(PyObject *value) {
    if (PyFloat_Check(value) || PyLong_Check(value)) return 0;
    const char *name = Py_TYPE(value)->tp_name;
    return !strcmp(name, "numpy.datetime64") || !strcmp(name, "numpy.timedelta64");
}

/* `value` as a double, or NaN. Takes over the reference to `value`, which may be NULL. */
static double number(PyObject *value) {
    if (value == NULL) return NAN;
    double result = PyFloat_Check(value) ? PyFloat_AS_DOUBLE(value) : is_time(value) ? NAN : PyFloat_AsDouble(value);
    if (result == -1.0 && PyErr_Occurred()) result = NAN;
    Py_DECREF(value);
    return result;
}

/* The answer for a row that is not ordinary. An interrupt is passed on; the full reader meets other errors. */
static PyObject *unusual(PyObject *data) {
    Py_XDECREF(data);
    if (PyErr_Occurred() && !PyErr_ExceptionMatches(PyExc_Exception)) return NULL;
    PyErr_Clear();
    Py_RETURN_NONE;
}

static void put(PyObject *data, Py_ssize_t index, double value) {
    memcpy(PyBytes_AS_STRING(data) + index * sizeof value, &value, sizeof value);
}

/* The numbers and codes of `x`, with room for `spare` more doubles; NULL if the row is not ordinary. */
static PyObject *features(PyObject *plan, PyObject *x, Py_ssize_t spare) {
    if (!PyDict_CheckExact(x)) return NULL;
    Py_ssize_t numbers = PyTuple_GET_SIZE(FIELD(NUMBERS)), categories = PyTuple_GET_SIZE(FIELD(CATEGORIES));
    PyObject *data = PyBytes_FromStringAndSize(NULL, (numbers + categories + spare) * sizeof(double));
    Py_ssize_t position = 0;
    int in_order = 1;
    for (Py_ssize_t i = 0; data && i < numbers + categories; i++) {
        PyObject *key = i < numbers ? PyTuple_GET_ITEM(FIELD(NUMBERS), i)
                                    : PyTuple_GET_ITEM(FIELD(CATEGORIES), i - numbers);
        /* Rows tend to have the same keys in the same order, and the next entry is quicker than a look-up. */
        PyObject *next, *item;
        in_order = in_order && PyDict_Next(x, &position, &next, &item) && next == key;
        if (!in_order) item = PyDict_GetItemWithError(x, key);
        double value;
        if (i >= numbers) value = number(lookup(PyTuple_GET_ITEM(FIELD(CODES), i - numbers), Py_XNewRef(item)));
        else value = item && PyFloat_CheckExact(item) ? PyFloat_AS_DOUBLE(item) : number(Py_XNewRef(item));
        if (fabs(value) < BOUND(LARGEST)) put(data, i, value);
        else Py_CLEAR(data);
    }
    return data;
}

static PyObject *point(PyObject *plan, PyObject *x) {
    PyObject *data = features(plan, x, 0);
    return data ? data : unusual(NULL);
}

static PyObject *pack(PyObject *plan, PyObject *const *args, Py_ssize_t count) {
    if (count != 4) return PyErr_Format(PyExc_TypeError, "pack takes x, y, w and offset");
    PyObject *x = args[0], *data = features(plan, x, 3);
    if (data == NULL) return unusual(NULL);
    Py_ssize_t size = PyLong_AsSsize_t(FIELD(SIZE));
    if (size >= 0 && PyDict_GET_SIZE(x) != size) return unusual(data);

    int inside = args[1] == Py_None && FIELD(TARGET) != Py_None;
    PyObject *target = inside ? lookup(x, Py_NewRef(FIELD(TARGET))) : Py_NewRef(args[1]);
    double y = number(FIELD(LABELS) == Py_None ? target : lookup(FIELD(LABELS), target));
    if (!(fabs(y) < BOUND(LARGEST) && BOUND(LOW) <= y && y <= BOUND(HIGH))) return unusual(data);
    double w = number(FIELD(WEIGHT) == Py_None ? Py_NewRef(args[2]) : lookup(x, Py_NewRef(FIELD(WEIGHT))));
    if (!(0 <= w && w <= BOUND(HEAVIEST))) return unusual(data);
    double offset = number(Py_NewRef(args[3]));
    if (!(fabs(offset) < BOUND(LARGEST))) return unusual(data);

    Py_ssize_t end = PyBytes_GET_SIZE(data) / sizeof(double);
    put(data, end - 3, y);
    put(data, end - 2, w);
    put(data, end - 1, offset);
    return data;
}

static PyObject *readers(PyObject *module, PyObject *plan) {
    static PyMethodDef pack_method = {"pack", (PyCFunction)(void (*)(void))pack, METH_FASTCALL, NULL};
    static PyMethodDef point_method = {"point", point, METH_O, NULL};
    int sound = PyTuple_Check(plan) && PyTuple_GET_SIZE(plan) == FIELDS && PyTuple_Check(FIELD(NUMBERS)) &&
                PyTuple_Check(FIELD(CATEGORIES)) && PyTuple_Check(FIELD(CODES)) &&
                PyTuple_GET_SIZE(FIELD(CODES)) == PyTuple_GET_SIZE(FIELD(CATEGORIES)) &&
                PyLong_Check(FIELD(SIZE)) && (FIELD(LABELS) == Py_None || PyDict_Check(FIELD(LABELS)));
    for (int field = LOW; sound && field < FIELDS; field++) sound = PyFloat_Check(FIELD(field));
    for (Py_ssize_t i = 0; sound && i < PyTuple_GET_SIZE(FIELD(CODES)); i++)
        sound = PyDict_Check(PyTuple_GET_ITEM(FIELD(CODES), i));
    if (!sound) return PyErr_Format(PyExc_TypeError, "readers takes a Plan");
    return Py_BuildValue("NN", PyCFunction_New(&pack_method, plan), PyCFunction_New(&point_method, plan));
}

/* The arrays of a Stepper. */
enum { X, ORIGIN, THETA, INVERSE, START, METRIC, ARRAYS };

typedef struct {
    PyObject_HEAD
    Py_buffer arrays[ARRAYS];
    Py_ssize_t width, lead;
    double *direction;
} Stepper;

#define ARRAY(name) ((double *)self->arrays[name].buf)

static void Stepper_dealloc(Stepper *self) {
    for (int i = 0; i < ARRAYS; i++) PyBuffer_Release(&self->arrays[i]);
    PyMem_Free(self->direction);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *Stepper_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Stepper *self = (Stepper *)type->tp_alloc(type, 0);
    if (self == NULL) return NULL;
    Py_buffer *a = self->arrays;
    if (PyArg_ParseTuple(args, "w*ny*w*w*y*y*", a + X, &self->lead, a + ORIGIN, a + THETA, a + INVERSE,
                         a + START, a + METRIC)) {
        self->width = a[X].len / sizeof(double);
        int sound = 0 <= self->lead && self->lead <= self->width;
        for (int i = 0; i < ARRAYS; i++)
            sound &= a[i].len == a[X].len * (i == INVERSE || i == METRIC ? self->width : 1);
        if (!sound) PyErr_SetString(PyExc_ValueError, "the arrays of a Stepper differ in size");
        else if ((self->direction = PyMem_Malloc(a[X].len + 1)) == NULL) PyErr_NoMemory();
        else return (PyObject *)self;
    }
    Py_DECREF(self);
    return NULL;
}

static double dot(const double *a, const double *b, Py_ssize_t count) {
    double sum = 0.0;
    for (Py_ssize_t i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

static void add_multiple(double *restrict to, const double *restrict from, double factor, Py_ssize_t count) {
    for (Py_ssize_t i = 0; i < count; i++) to[i] += factor * from[i];
}

/* Sets `direction` to matrix @ x, and gives x @ direction. */
static double form(Stepper *self, const double *matrix) {
    memset(self->direction, 0, self->width * sizeof(double));
    for (Py_ssize_t i = 0; i < self->width; i++)
        if (ARRAY(X)[i] != 0.0) add_multiple(self->direction, matrix + i * self->width, ARRAY(X)[i], self->width);
    return dot(ARRAY(X), self->direction, self->width);
}

static PyObject *Stepper_load(Stepper *self, PyObject *const *args, Py_ssize_t count) {
    Py_buffer data;
    if (count != 2) return PyErr_Format(PyExc_TypeError, "load takes data and an offset");
    Py_ssize_t offset = PyLong_AsSsize_t(args[1]), size = (self->width - self->lead) * sizeof(double);
    if (PyErr_Occurred() || PyObject_GetBuffer(args[0], &data, PyBUF_SIMPLE) < 0) return NULL;
    int inside = 0 <= offset && offset <= data.len - size;
    if (inside) memcpy(ARRAY(X) + self->lead, (char *)data.buf + offset, size);
    PyBuffer_Release(&data);
    if (!inside) return PyErr_Format(PyExc_ValueError, "the data end before the row does");
    add_multiple(ARRAY(X), ARRAY(ORIGIN), -1.0, self->width);
    return PyFloat_FromDouble(dot(ARRAY(X), ARRAY(THETA), self->width));
}

static PyObject *Stepper_reach(Stepper *self, PyObject *unused) {
    return Py_BuildValue("dd", dot(ARRAY(X), ARRAY(START), self->width), form(self, ARRAY(METRIC)));
}

static PyObject *Stepper_absorb(Stepper *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 2) return PyErr_Format(PyExc_TypeError, "absorb takes a slope and a curvature");
    double slope = PyFloat_AsDouble(args[0]), curvature = PyFloat_AsDouble(args[1]);
    if (PyErr_Occurred()) return NULL;
    double gain = 1.0 / (1.0 + curvature * fabs(form(self, ARRAY(INVERSE))));
    Py_ssize_t width = self->width;
    add_multiple(ARRAY(THETA), self->direction, -gain * slope, width);
    for (Py_ssize_t i = 0; i < width; i++)
        add_multiple(ARRAY(INVERSE) + i * width, self->direction, -gain * curvature * self->direction[i], width);
    Py_RETURN_NONE;
}

static PyMethodDef Stepper_methods[] = {
    {"load", (PyCFunction)(void (*)(void))Stepper_load, METH_FASTCALL, NULL},
    {"reach", (PyCFunction)Stepper_reach, METH_NOARGS, NULL},
    {"absorb", (PyCFunction)(void (*)(void))Stepper_absorb, METH_FASTCALL, NULL},
    {NULL},
};

static PyTypeObject StepperType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "streaminfer._loops._compiled.Stepper",
    .tp_basicsize = sizeof(Stepper),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Stepper_new,
    .tp_dealloc = (destructor)Stepper_dealloc,
    .tp_methods = Stepper_methods,
};

PyObject *grouped_grams(PyObject *module, PyObject *const *args, Py_ssize_t count); /* In _groups.c. */
PyObject *add_to_levels(PyObject *module, PyObject *const *args, Py_ssize_t count); /* In _levels.c. */
PyObject *subtract_levels(PyObject *module, PyObject *const *args, Py_ssize_t count);
PyObject *decimal_texts(PyObject *module, PyObject *array); /* In _digits.c. */
int add_method_loops(PyObject *module); /* In _steps.c. */
extern PyTypeObject LatchType;                                                    /* In _latch.c. */

static PyMethodDef functions[] = {
    {"readers", readers, METH_O, NULL},
    {"decimal_texts", decimal_texts, METH_O, NULL},
    {"grouped_grams", (PyCFunction)(void (*)(void))grouped_grams, METH_FASTCALL, NULL},
    {"add_to_levels", (PyCFunction)(void (*)(void))add_to_levels, METH_FASTCALL, NULL},
    {"subtract_levels", (PyCFunction)(void (*)(void))subtract_levels, METH_FASTCALL, NULL},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, -1, functions};

PyMODINIT_FUNC PyInit__compiled(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddType(module, &StepperType) < 0) Py_CLEAR(module);
    if (module && PyModule_AddType(module, &LatchType) < 0) Py_CLEAR(module);
    if (module && add_method_loops(module) < 0) Py_CLEAR(module);
    return module;
}

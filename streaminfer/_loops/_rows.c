/* `Stepper` of `_plain.py`, which documents it, and the module's list of contents. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <string.h>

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
/* In _latch.c, _reader.c, _follower.c, _newton.c, _kinked.c and _labels.c. */
extern PyTypeObject LatchType, LaneType, RowReaderType, FollowerType, NewtonWalkerType, KinkedWalkerType,
    LabelWalkerType;

static PyMethodDef functions[] = {
    {"decimal_texts", decimal_texts, METH_O, NULL},
    {"grouped_grams", (PyCFunction)(void (*)(void))grouped_grams, METH_FASTCALL, NULL},
    {"add_to_levels", (PyCFunction)(void (*)(void))add_to_levels, METH_FASTCALL, NULL},
    {"subtract_levels", (PyCFunction)(void (*)(void))subtract_levels, METH_FASTCALL, NULL},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, -1, functions};

PyMODINIT_FUNC PyInit__compiled(void) {
    PyObject *module = PyModule_Create(&definition);
    PyTypeObject *types[] = {&StepperType,  &LatchType,        &LaneType,        &RowReaderType,
                             &FollowerType, &NewtonWalkerType, &KinkedWalkerType, &LabelWalkerType};
    for (size_t i = 0; module && i < sizeof types / sizeof *types; i++)
        if (PyModule_AddType(module, types[i]) < 0) Py_CLEAR(module);
    if (module && add_method_loops(module) < 0) Py_CLEAR(module);
    return module;
}

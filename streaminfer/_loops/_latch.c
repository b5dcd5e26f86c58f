/* `Latch` of `_plain.py`, which documents it. No Python code runs inside `append`, so the GIL makes it atomic. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>
#include <structmember.h>

typedef struct {
    PyObject_HEAD
    PyObject *acquire, *release, *wait;
    PyObject *starved; /* A list. */
    PyObject *turn; /* A Python int, so that reading it allocates nothing. */
    Py_ssize_t depth, turns;
} Latch;

static void Latch_dealloc(Latch *self) {
    Py_XDECREF(self->acquire);
    Py_XDECREF(self->release);
    Py_XDECREF(self->wait);
    Py_XDECREF(self->starved);
    Py_XDECREF(self->turn);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *Latch_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    PyObject *inner, *starved, *wait;
    if (!PyArg_ParseTuple(args, "OO!O", &inner, &PyList_Type, &starved, &wait)) return NULL;
    Latch *self = (Latch *)type->tp_alloc(type, 0);
    if (self == NULL) return NULL;
    self->starved = Py_NewRef(starved);
    self->wait = Py_NewRef(wait);
    if (!(self->acquire = PyObject_GetAttrString(inner, "acquire")) ||
        !(self->release = PyObject_GetAttrString(inner, "release")) || !(self->turn = PyLong_FromLong(0)))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static PyObject *Latch_enter(Latch *self, PyObject *unused) {
    int queue = PyList_GET_SIZE(self->starved) > 0;
    PyObject *taken = queue ? Py_NewRef(Py_False) : PyObject_CallOneArg(self->acquire, Py_False);
    if (taken == Py_False) Py_SETREF(taken, PyObject_CallNoArgs(self->wait));
    if (taken == NULL) return NULL;
    Py_DECREF(taken);
    self->depth++;
    Py_RETURN_NONE;
}

static PyObject *Latch_exit(Latch *self, PyObject *const *args, Py_ssize_t count) {
    if (self->depth == 0) return PyErr_Format(PyExc_RuntimeError, "the latch is not held");
    self->depth--;
    /* Without memory for a new turn there is none, and `append` refuses. */
    Py_XSETREF(self->turn, PyLong_FromSsize_t(++self->turns));
    if (self->turn == NULL) PyErr_Clear();
    return PyObject_CallNoArgs(self->release);
}

static PyObject *Latch_append(Latch *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 4 || !PyByteArray_Check(args[1]) || !PyLong_Check(args[2]))
        return PyErr_Format(PyExc_TypeError, "append takes a turn, a bytearray, a limit and data");
    PyObject *buffer = args[1], *data = args[3];
    Py_ssize_t length = PyByteArray_GET_SIZE(buffer), limit = PyLong_AsSsize_t(args[2]);
    if (limit == -1 && PyErr_Occurred()) return NULL;
    if (self->depth || args[0] != self->turn || length >= limit || !PyBytes_Check(data)) Py_RETURN_FALSE;
    if (PyByteArray_Resize(buffer, length + PyBytes_GET_SIZE(data)) < 0) return NULL;
    memcpy(PyByteArray_AS_STRING(buffer) + length, PyBytes_AS_STRING(data), PyBytes_GET_SIZE(data));
    Py_RETURN_TRUE;
}

static PyMethodDef Latch_methods[] = {
    {"__enter__", (PyCFunction)Latch_enter, METH_NOARGS, NULL},
    {"__exit__", (PyCFunction)(void (*)(void))Latch_exit, METH_FASTCALL, NULL},
    {"append", (PyCFunction)(void (*)(void))Latch_append, METH_FASTCALL, NULL},
    {NULL},
};

static PyMemberDef Latch_members[] = {
    {"turn", T_OBJECT_EX, offsetof(Latch, turn), READONLY, NULL},
    {NULL},
};

PyTypeObject LatchType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "streaminfer._loops._compiled.Latch",
    .tp_basicsize = sizeof(Latch),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Latch_new,
    .tp_dealloc = (destructor)Latch_dealloc,
    .tp_methods = Latch_methods,
    .tp_members = Latch_members,
};

/* `Latch` of `_plain.py`, which documents it. No Python code runs inside `append`, so the GIL makes it atomic. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>
#include <structmember.h>

typedef struct {
    PyObject_HEAD
    PyObject *acquire, *release, *wait;
    PyObject *starved; /* A list. */
    PyObject *turn;    /* An object that stands for itself alone; None if there was no memory for one. */
    Py_ssize_t depth, waiting;
    unsigned long owner;
    int backed; /* Whether the owner holds the inner lock. */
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
        !(self->release = PyObject_GetAttrString(inner, "release")) || !(self->turn = PyList_New(0)))
        Py_CLEAR(self);
    return (PyObject *)self;
}

/* Takes the inner lock if it is free. True, False, or NULL. */
static PyObject *attempt(Latch *self) { return PyObject_CallOneArg(self->acquire, Py_False); }

/* The GIL guards the fields, so the inner lock is used only while a second thread wants the latch. */
static PyObject *Latch_enter(Latch *self, PyObject *unused) {
    unsigned long thread = PyThread_get_thread_ident();
    if (self->depth ? self->owner != thread : self->waiting > 0) {
        if (self->depth && !self->backed) { /* Take the inner lock for the owner, who will release it. */
            PyObject *taken = attempt(self);
            if (taken == NULL) return NULL;
            Py_DECREF(taken);
            self->backed = 1;
        }
        self->waiting++;
        PyObject *taken = PyList_GET_SIZE(self->starved) ? Py_NewRef(Py_False) : attempt(self);
        if (taken == Py_False) Py_SETREF(taken, PyObject_CallNoArgs(self->wait));
        self->waiting--;
        if (taken == NULL) return NULL;
        Py_DECREF(taken);
        self->backed = 1;
    }
    self->owner = thread;
    self->depth++;
    Py_RETURN_NONE;
}

static PyObject *Latch_exit(Latch *self, PyObject *const *args, Py_ssize_t count) {
    if (self->depth == 0) return PyErr_Format(PyExc_RuntimeError, "the latch is not held");
    if (--self->depth) Py_RETURN_NONE;
    /* `append` compares turns by identity, so one that no other thread holds can serve again. */
    if (Py_REFCNT(self->turn) > 1) {
        PyObject *next = PyList_New(0);
        if (next == NULL) PyErr_Clear();
        Py_SETREF(self->turn, next ? next : Py_NewRef(Py_None));
    }
    if (!self->backed) Py_RETURN_NONE;
    self->backed = 0;
    return PyObject_CallNoArgs(self->release);
}

static PyObject *Latch_append(Latch *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 4 || !PyByteArray_Check(args[1]) || !PyLong_Check(args[2]))
        return PyErr_Format(PyExc_TypeError, "append takes a turn, a bytearray, a limit and data");
    PyObject *buffer = args[1], *data = args[3];
    Py_ssize_t length = PyByteArray_GET_SIZE(buffer), limit = PyLong_AsSsize_t(args[2]);
    if (limit == -1 && PyErr_Occurred()) return NULL;
    if (self->depth || args[0] != self->turn || self->turn == Py_None) Py_RETURN_FALSE;
    if (length >= limit || !PyBytes_Check(data)) Py_RETURN_FALSE;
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

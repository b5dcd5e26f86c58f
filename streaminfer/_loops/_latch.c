/* `Latch` and `Lane` of `_plain.py`, which documents them. What runs no Python code, the GIL makes atomic. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>
#include <structmember.h>

typedef struct {
    PyObject_HEAD
    PyObject *acquire, *release, *wait;
    PyObject *starved; /* A list. */
    Py_ssize_t depth, waiting;
    unsigned long owner;
    int backed; /* Whether the owner holds the inner lock. */
} Latch;

static void Latch_dealloc(Latch *self) {
    Py_XDECREF(self->acquire);
    Py_XDECREF(self->release);
    Py_XDECREF(self->wait);
    Py_XDECREF(self->starved);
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
        !(self->release = PyObject_GetAttrString(inner, "release")))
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
    if (--self->depth || !self->backed) Py_RETURN_NONE;
    self->backed = 0;
    return PyObject_CallNoArgs(self->release);
}

static PyMethodDef Latch_methods[] = {
    {"__enter__", (PyCFunction)Latch_enter, METH_NOARGS, NULL},
    {"__exit__", (PyCFunction)(void (*)(void))Latch_exit, METH_FASTCALL, NULL},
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
};

typedef struct {
    PyObject_HEAD
    PyObject *pack, *point, *follow, *staged; /* Each may be NULL. */
    Py_ssize_t limit, gaps;
} Lane;

static int Lane_traverse(Lane *self, visitproc visit, void *arg) {
    Py_VISIT(self->pack);
    Py_VISIT(self->point);
    Py_VISIT(self->follow);
    Py_VISIT(self->staged);
    return 0;
}

static int Lane_clear(Lane *self) {
    Py_CLEAR(self->pack);
    Py_CLEAR(self->point);
    Py_CLEAR(self->follow);
    Py_CLEAR(self->staged);
    return 0;
}

static void Lane_dealloc(Lane *self) {
    PyObject_GC_UnTrack(self);
    Lane_clear(self);
    Py_TYPE(self)->tp_free(self);
}

/* Calls a member, which may be replaced meanwhile. If there is none, the answer is None. */
static PyObject *call(PyObject *member, PyObject *const *args, size_t count) {
    if (member == NULL || member == Py_None) Py_RETURN_NONE;
    Py_INCREF(member);
    PyObject *answer = PyObject_Vectorcall(member, args, count, NULL);
    Py_DECREF(member);
    return answer;
}

/* 1 if the row was added or counted, 0 if not, -1 with an error. */
static int stage(Lane *self, PyObject *data) {
    if (data == Py_False) return self->gaps++, 1;
    if (!PyBytes_Check(data) || !self->staged || !PyByteArray_Check(self->staged)) return 0;
    const Py_ssize_t length = PyByteArray_GET_SIZE(self->staged), size = PyBytes_GET_SIZE(data);
    if (length >= self->limit) return 0;
    if (PyByteArray_Resize(self->staged, length + size) < 0) return -1;
    memcpy(PyByteArray_AS_STRING(self->staged) + length, PyBytes_AS_STRING(data), (size_t)size);
    return 1;
}

static PyObject *Lane_learn(Lane *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 5 || !Py_IS_TYPE(args[0], &LatchType))
        return PyErr_Format(PyExc_TypeError, "learn takes a latch, x, y, w and offset");
    const Latch *latch = (Latch *)args[0];
    PyObject *pack = Py_XNewRef(self->pack), *data = call(pack, args + 1, 4);
    const int same_plan = pack == self->pack;
    Py_XDECREF(pack);
    if (data == NULL) return NULL;
    const int undisturbed = same_plan && (!latch->depth || latch->owner == PyThread_get_thread_ident());
    const int done = undisturbed ? stage(self, data) : 0;
    Py_DECREF(data);
    return done < 0 ? NULL : Py_NewRef(done ? Py_True : Py_False);
}

static PyObject *Lane_predict(Lane *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 3 || !Py_IS_TYPE(args[0], &LatchType))
        return PyErr_Format(PyExc_TypeError, "predict takes a latch, x and offset");
    PyObject *answer = Latch_enter((Latch *)args[0], NULL), *error[3];
    if (answer == NULL) return NULL;
    PyObject *row[] = {args[1], Py_None, Py_None, args[2]};
    Py_SETREF(answer, call(self->point, row, 4));
    if (answer == Py_False) Py_SETREF(answer, PyFloat_FromDouble(Py_NAN));
    else if (answer && answer != Py_None) {
        PyObject *both[] = {Py_NewRef(self->staged ? self->staged : Py_None), answer};
        Py_SETREF(answer, call(self->follow, both, 2));
        Py_DECREF(both[0]);
    }
    if (answer == NULL) PyErr_Fetch(error, error + 1, error + 2);
    PyObject *released = Latch_exit((Latch *)args[0], NULL, 0);
    if (answer == NULL) PyErr_Restore(error[0], error[1], error[2]);
    if (released == NULL) Py_CLEAR(answer);
    Py_XDECREF(released);
    return answer;
}

static PyMethodDef Lane_methods[] = {
    {"learn", (PyCFunction)(void (*)(void))Lane_learn, METH_FASTCALL, NULL},
    {"predict", (PyCFunction)(void (*)(void))Lane_predict, METH_FASTCALL, NULL},
    {NULL},
};

static PyMemberDef Lane_members[] = {
    {"pack", T_OBJECT, offsetof(Lane, pack), 0, NULL},
    {"point", T_OBJECT, offsetof(Lane, point), 0, NULL},
    {"follow", T_OBJECT, offsetof(Lane, follow), 0, NULL},
    {"staged", T_OBJECT, offsetof(Lane, staged), 0, NULL},
    {"limit", T_PYSSIZET, offsetof(Lane, limit), 0, NULL},
    {"gaps", T_PYSSIZET, offsetof(Lane, gaps), 0, NULL},
    {NULL},
};

PyTypeObject LaneType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "streaminfer._loops._compiled.Lane",
    .tp_basicsize = sizeof(Lane),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_new = PyType_GenericNew,
    .tp_dealloc = (destructor)Lane_dealloc,
    .tp_traverse = (traverseproc)Lane_traverse,
    .tp_clear = (inquiry)Lane_clear,
    .tp_methods = Lane_methods,
    .tp_members = Lane_members,
};

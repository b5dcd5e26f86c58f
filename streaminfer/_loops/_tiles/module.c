/* The choice of an instruction set, and the kernels that need no `Tiles`. */

#include "tiles.h"

const Kernels *kernels = &portable_kernels;

/* The builds that this processor can run, with the fastest last. Gives their number. */
static int usable(const Kernels **builds) {
    int count = 0;
    builds[count++] = &portable_kernels;
#ifdef HAS_X86_VECTORS
    if (!HAS_WIDE) return count;
    builds[count++] = &avx2_kernels;
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        builds[count++] = &avx512_kernels;
#endif
    return count;
}

/* For tests and benchmarks: changes to the named build, and gives the last one's name, or None if it cannot. */
static PyObject *use_instructions(PyObject *module, PyObject *args) {
    const Kernels *builds[3];
    const char *name, *before = kernels->name;
    if (!PyArg_ParseTuple(args, "s", &name)) return NULL;
    for (int k = usable(builds); k--;)
        if (!strcmp(builds[k]->name, name)) return kernels = builds[k], PyUnicode_FromString(before);
    Py_RETURN_NONE;
}

static PyObject *cholesky_inverse(PyObject *module, PyObject *args) {
    PyObject *square, *result;
    double jitter;
    if (!PyArg_ParseTuple(args, "OdO", &square, &jitter, &result)) return NULL;
    Held held = {0};
    Py_ssize_t size = -1;
    const double *matrix = hold(&held, square, 0, &size, &size);
    double *out = hold(&held, result, 1, &size, &size);
    const int status = out ? kernels->invert(matrix, size, jitter, out) : 0;
    release(&held);
    return !out ? NULL : status < 0 ? PyErr_NoMemory() : PyBool_FromLong(!status);
}

static PyObject *passing_rows(PyObject *module, PyObject *args) {
    PyObject *arrays[5], *result = NULL;
    Draw d = {.count = -1};
    if (!PyArg_ParseTuple(args, "(OOOOddd)Odd", arrays, arrays + 1, arrays + 2, arrays + 3, &d.of_spread, &d.of_score,
                          &d.of_weight, arrays + 4, &d.turn, &d.threshold))
        return NULL;
    const double **vectors[] = {&d.squared_score, &d.spread, &d.curvature, &d.shares, &d.steps};
    Held held = {0};
    for (int k = 0; k < 5; k++)
        if (k % 4 == 0 || arrays[k] != Py_None) *vectors[k] = hold(&held, arrays[k], 0, &d.count, NULL);
    double *room = PyErr_Occurred() ? NULL : PyMem_Malloc(3 * ((size_t)d.count + 1) * sizeof(double));
    if (room) {
        d.priorities = room, d.keys = room + d.count, d.chosen = (int64_t *)(d.keys + d.count);
        const Py_ssize_t bytes = kernels->draw(&d) * 8;
        result = Py_BuildValue("NNNO", PyByteArray_FromStringAndSize((char *)d.chosen, bytes),
                               PyByteArray_FromStringAndSize((char *)d.priorities, bytes),
                               PyByteArray_FromStringAndSize((char *)d.keys, bytes), d.uneven ? Py_True : Py_False);
    } else if (!PyErr_Occurred()) {
        PyErr_NoMemory();
    }
    PyMem_Free(room);
    release(&held);
    return result;
}

/* See `features/_codes.py`. Gives the codes that `table` lacks in order of appearance, or -1 for one past its end. */
static Py_ssize_t look_up(Strided codes, Py_ssize_t count, int32_t *table, Py_ssize_t size, int32_t *out, int32_t *new) {
    Py_ssize_t found = 0;
    for (Py_ssize_t i = 0; i < count; i++) {
        const uint32_t code = code_at(codes, i);
        if (code >= (size_t)size) return -1;
        if (table[code] < 0) table[code] = 0, new[found++] = (int32_t)code;
        out[i] = table[code];
    }
    return found;
}

static PyObject *renumber(PyObject *module, PyObject *args) {
    Py_buffer codes, table, out;
    if (!PyArg_ParseTuple(args, "y*y*w*", &codes, &table, &out)) return NULL;
    const Py_ssize_t size = table.len / 4;
    int32_t *own = PyMem_Malloc(8 * (size_t)size + 1);
    Py_ssize_t found = -1;
    if (own && codes.len == out.len && (uintptr_t)out.buf % 4 == 0) {
        Py_BEGIN_ALLOW_THREADS
        if (size) memcpy(own, table.buf, 4 * (size_t)size);
        found = look_up((Strided){codes.buf, 4}, codes.len / 4, own, size, out.buf, own + size);
        Py_END_ALLOW_THREADS
    }
    PyObject *result = !own        ? PyErr_NoMemory()
                       : found < 0 ? PyErr_Format(PyExc_IndexError, "the codes do not fit the table")
                                   : PyBytes_FromStringAndSize((const char *)(own + size), 4 * found);
    PyMem_Free(own);
    PyBuffer_Release(&codes), PyBuffer_Release(&table), PyBuffer_Release(&out);
    return result;
}

int add_block_loops(PyObject *module) {
    static PyMethodDef functions[] = {
        {"use_instructions", use_instructions, METH_VARARGS, NULL},
        {"cholesky_inverse", cholesky_inverse, METH_VARARGS, NULL},
        {"passing_rows", passing_rows, METH_VARARGS, NULL},
        {"renumber", renumber, METH_VARARGS, NULL},
        {"csr_gram", csr_gram, METH_VARARGS, NULL},
        {"csr_forms", csr_forms, METH_VARARGS, NULL},
        {NULL},
    };
    const Kernels *builds[3];
    kernels = builds[usable(builds) - 1];
    if (PyModule_AddIntConstant(module, "MOST_DENSE", kernels->most_dense) < 0) return -1;
    if (PyModule_AddIntMacro(module, TILE) < 0) return -1;
    return PyModule_AddFunctions(module, functions) < 0 ? -1 : PyModule_AddType(module, &TilesType);
}

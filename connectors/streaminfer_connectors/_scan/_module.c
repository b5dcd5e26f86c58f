/* The scanner's functions for Python. `_bytes.py` and `_tables.py` describe them. Each lets other threads run meanwhile. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "_scan.h"

enum { LARGEST_CHUNK = 1 << 30, MOST_NULLS = 255 };

static PyObject *bytes_or_none(const void *memory, size_t size) {
    return memory ? PyBytes_FromStringAndSize(memory, (Py_ssize_t)size) : Py_NewRef(Py_None);
}

static int read_bytes(PyObject *object, Bytes *bytes) {
    char *at;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(object, &at, &size) < 0) return 0;
    bytes->at = (const byte *)at, bytes->size = (size_t)size;
    return 1;
}

/* Sets up a column for each (place, kind) of `plan`. Gives a list of the bytes that will hold their values. */
static PyObject *begin(Scan *scan, const Py_buffer *data, Py_ssize_t lines, PyObject *plan, Py_ssize_t width) {
    const Py_ssize_t count = PyTuple_GET_SIZE(plan);
    if (!count || lines < 1 || lines > data->len) return PyErr_Format(PyExc_ValueError, "no columns, or no lines");
    if (!(scan->columns = PyMem_Calloc((size_t)count, sizeof(Column)))) return PyErr_NoMemory();
    scan->data = data->buf, scan->limit = scan->data + data->len;
    scan->count = (size_t)count, scan->most_rows = (size_t)lines;
    PyObject *outputs = PyList_New(count);
    for (Py_ssize_t i = 0; outputs && i < count; i++) {
        Column *column = scan->columns + i;
        PyObject *place, *values = NULL;
        if (PyArg_Parse(PyTuple_GET_ITEM(plan, i), "(OCp)", &place, &column->kind, &column->unquoted)) {
            const int kind = column->kind;
            if (scan->is_json) read_bytes(place, &column->name);
            else if ((column->index = PyLong_AsSize_t(place)) >= (size_t)width) column->kind = 0;
            const int size = kind == NUMBER || kind == WHOLE ? 8 : kind == LEVELS ? 4 : kind == FLAG;
            if (!column->kind || (!size && kind != TEXT)) PyErr_SetString(PyExc_ValueError, "no such column");
            if (!PyErr_Occurred()) values = PyBytes_FromStringAndSize(NULL, size * lines);
        }
        if (values) {
            PyList_SET_ITEM(outputs, i, values);
            column->values = PyBytes_AS_STRING(values);
        } else Py_CLEAR(outputs);
    }
    return outputs;
}

/* Gives the number of rows and each column's parts, or None, and frees the rest. */
static PyObject *finish(Scan *scan, Py_buffer *data, PyObject *outputs, int is_plain) {
    for (size_t i = 0; i < scan->count; i++) {
        Column *column = scan->columns + i;
        if (outputs && is_plain) {
            PyObject *parts = Py_BuildValue(
                "ONNN", PyList_GET_ITEM(outputs, i), bytes_or_none(column->gaps, scan->rows),
                bytes_or_none(column->offsets, (column->texts + 1) * sizeof(int32_t)),
                bytes_or_none(column->text, column->text_size));
            if (!parts || PyList_SetItem(outputs, (Py_ssize_t)i, parts) < 0) Py_CLEAR(outputs);
        }
        free_column(column);
    }
    PyMem_Free(scan->columns);
    PyBuffer_Release(data);
    if (!outputs) return NULL;
    if (is_plain) return Py_BuildValue("nN", (Py_ssize_t)scan->rows, outputs);
    Py_DECREF(outputs);
    Py_RETURN_NONE;
}

/* Each cell takes a byte or more, so a chunk of many empty lines is given no room for them in every column. */
static int may_be_plain(const Py_buffer *data, Py_ssize_t lines, Py_ssize_t width) {
    return data->len && data->len <= LARGEST_CHUNK && lines <= (8 * (int64_t)data->len + 8) / width;
}

static PyObject *csv(PyObject *module, PyObject *args) {
    Py_buffer data;
    Py_ssize_t lines, width;
    PyObject *plan, *spellings;
    char delimiter, mark;
    if (!PyArg_ParseTuple(args, "y*nO!nccO!", &data, &lines, &PyTuple_Type, &plan, &width, &delimiter, &mark,
                          &PyTuple_Type, &spellings))
        return NULL;
    Bytes nulls[MOST_NULLS];
    Scan scan = {0};
    scan.mark = (byte)mark, scan.nulls = nulls, scan.null_count = (size_t)PyTuple_GET_SIZE(spellings);
    if (width < 1 || !may_be_plain(&data, lines, width) || scan.null_count > MOST_NULLS || !delimiter)
        return finish(&scan, &data, PyList_New(0), 0);
    for (size_t i = 0; i < scan.null_count; i++)
        if (!read_bytes(PyTuple_GET_ITEM(spellings, i), nulls + i)) return finish(&scan, &data, NULL, 0);
    PyObject *outputs = begin(&scan, &data, lines, plan, width);
    int is_plain;
    Py_BEGIN_ALLOW_THREADS
    is_plain = outputs && scan_csv(&scan, (byte)delimiter, (size_t)width);
    Py_END_ALLOW_THREADS
    return finish(&scan, &data, outputs, is_plain);
}

static PyObject *json(PyObject *module, PyObject *args) {
    Py_buffer data;
    Py_ssize_t lines, longest_line;
    PyObject *plan;
    int deepest, other_keys;
    if (!PyArg_ParseTuple(args, "y*nO!nip", &data, &lines, &PyTuple_Type, &plan, &longest_line, &deepest, &other_keys))
        return NULL;
    Scan scan = {0};
    scan.is_json = 1, scan.mark = '.';
    if (!may_be_plain(&data, lines, PyTuple_GET_SIZE(plan) + 1)) return finish(&scan, &data, PyList_New(0), 0);
    PyObject *outputs = begin(&scan, &data, lines, plan, 0);
    int is_plain;
    Py_BEGIN_ALLOW_THREADS
    is_plain = outputs && scan_json(&scan, (size_t)longest_line, deepest, other_keys);
    Py_END_ALLOW_THREADS
    return finish(&scan, &data, outputs, is_plain);
}

static int is_utf8(const byte *at, const byte *limit) {
    while (at < limit) {
        if (limit - at >= 8) {
            const uint64_t others = word_at(at) & EACH(0x80);
            if (!others) {
                at += 8;
                continue;
            }
            at += lowest_bit(others) >> 3;
        }
        const byte first = *at++;
        if (first < 0x80) continue;
        const int more = 1 + (first >= 0xe0) + (first >= 0xf0);
        if (first < 0xc2 || first > 0xf4 || limit - at < more) return 0;
        /* Not a longer form than is needed, a surrogate, or past the last code point. */
        if (*at < (first == 0xe0 ? 0xa0 : first == 0xf0 ? 0x90 : 0x80)) return 0;
        if (*at > (first == 0xed ? 0x9f : first == 0xf4 ? 0x8f : 0xbf)) return 0;
        for (int i = 0; i < more; i++)
            if (*at++ >> 6 != 2) return 0;
    }
    return 1;
}

static PyObject *survey(PyObject *module, PyObject *args) {
    Py_buffer data;
    if (!PyArg_ParseTuple(args, "y*", &data)) return NULL;
    const byte *at = data.buf, *limit = at + data.len;
    size_t lines;
    int is_text;
    Py_BEGIN_ALLOW_THREADS
    lines = kernels->line_ends(at, (size_t)data.len, &is_text);
    lines += at < limit && limit[-1] != '\n' && limit[-1] != '\r';
    is_text = is_text || is_utf8(at, limit);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&data);
    return Py_BuildValue("nN", (Py_ssize_t)lines, PyBool_FromLong(is_text));
}

static PyObject *contains(PyObject *module, PyObject *args) {
    Py_buffer data;
    const char *text;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y*y#", &data, &text, &size)) return NULL;
    const Bytes word = {(const byte *)text, (size_t)size};
    int found;
    Py_BEGIN_ALLOW_THREADS
    found = kernels->contains(data.buf, (size_t)data.len, word);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&data);
    return PyBool_FromLong(found);
}

static PyObject *checksum(PyObject *module, PyObject *args) {
    Py_buffer data;
    unsigned int crc;
    uint32_t (*const add)(const byte *, size_t, uint32_t) = kernels->crc32;
    if (!add) Py_RETURN_NONE;
    if (!PyArg_ParseTuple(args, "y*I", &data, &crc)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    crc = add(data.buf, (size_t)data.len, crc);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&data);
    return PyLong_FromUnsignedLong(crc);
}

static PyObject *use(PyObject *module, PyObject *args) {
    int level;
    if (!PyArg_ParseTuple(args, "i", &level)) return NULL;
    if (!kernels_at(level)) Py_RETURN_NONE;
    kernels = kernels_at(level);
    return PyUnicode_FromString(kernels->name);
}

static PyMethodDef functions[] = {
    {"csv", csv, METH_VARARGS, NULL},
    {"json", json, METH_VARARGS, NULL},
    {"survey", survey, METH_VARARGS, NULL},
    {"contains", contains, METH_VARARGS, NULL},
    {"crc32", checksum, METH_VARARGS, NULL},
    {"use", use, METH_VARARGS, "Use the instructions of a level, from 0, and give their name; None if there are none."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "streaminfer_connectors._scan._compiled", NULL, -1, functions};

PyMODINIT_FUNC PyInit__compiled(void) {
    prepare_numbers();
    for (int level = 0; kernels_at(level); level++) kernels = kernels_at(level);
    return PyModule_Create(&definition);
}

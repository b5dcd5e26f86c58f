/* Numbers as decimal text, with 15 significant digits. See `_plain.py`. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

enum { DIGITS = 15, ROOM = 32 };

static const double TENS[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,
                              1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19};
static char FOURS[10000][4];

/* Writes `size`, which is from 1e-4 up to 1e14, and gives the end of its text. It may spoil ROOM bytes. */
static char *plain(double size, char *out) {
    uint64_t bits;
    memcpy(&bits, &size, sizeof bits);
    /* The power of ten of the first digit, or one less. */
    int power = (((int)(bits >> 52) - 1023 + 4096) * 1233 >> 12) - 1233;
    power += size * TENS[DIGITS - 1 - power] >= TENS[DIGITS] - 0.5;
    const uint64_t whole = (uint64_t)(size * TENS[DIGITS - 1 - power] + 0.5);
    const uint32_t high = (uint32_t)(whole / 100000000), low = (uint32_t)(whole % 100000000);
    char padded[48] = {0}, *digits = padded + 1;
    memcpy(padded, FOURS[high / 10000], 4);
    memcpy(padded + 4, FOURS[high % 10000], 4);
    memcpy(padded + 8, FOURS[low / 10000], 4);
    memcpy(padded + 12, FOURS[low % 10000], 4);
    int count = DIGITS;
    while (digits[count - 1] == '0') count--;
    if (power < 0) {
        memcpy(out, "0.0000", 6);
        memcpy(out + 1 - power, digits, 16);
        return out + 1 - power + count;
    }
    memcpy(out, digits, 16);
    out[power + 1] = '.';
    memcpy(out + power + 2, digits + power + 1, 14);
    return out + (count > power + 1 ? count + 1 : power + 1);
}

static char *written(double value, char *out) {
    const double size = fabs(value);
    if (size >= 1e-4 && size < 1e14) {
        *out = '-';
        return plain(size, out + (value < 0));
    }
    if (isnan(value)) return out;
    if (!size) return *out = '0', out + 1;
    char *text = PyOS_double_to_string(value, 'g', DIGITS, 0, NULL);
    if (!text) return NULL;
    const size_t length = strlen(text);
    memcpy(out, text, length);
    PyMem_Free(text);
    return out + length;
}

PyObject *decimal_texts(PyObject *module, PyObject *array) {
    if (!FOURS[0][0])
        for (int k = 0; k < 10000; k++)
            for (int place = 3, rest = k; place >= 0; place--, rest /= 10) FOURS[k][place] = '0' + rest % 10;
    Py_buffer values;
    if (PyObject_GetBuffer(array, &values, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0) return NULL;
    const Py_ssize_t count = values.len / (Py_ssize_t)sizeof(double);
    PyObject *offsets = NULL, *data = NULL, *result = NULL;
    if (strcmp(values.format, "d") || count > INT32_MAX / ROOM) {
        PyErr_SetString(PyExc_ValueError, "expected doubles whose text takes less than 2 GB");
    } else if ((offsets = PyBytes_FromStringAndSize(NULL, (count + 1) * sizeof(int32_t))) &&
               (data = PyBytes_FromStringAndSize(NULL, (count + 1) * ROOM))) {
        int32_t *ends = (int32_t *)PyBytes_AS_STRING(offsets);
        char *const start = PyBytes_AS_STRING(data), *out = start;
        ends[0] = 0;
        for (Py_ssize_t i = 0; i < count && (out = written(((double *)values.buf)[i], out)); i++)
            ends[i + 1] = (int32_t)(out - start);
        if (out) result = PyTuple_Pack(2, offsets, data);
    }
    Py_XDECREF(offsets);
    Py_XDECREF(data);
    PyBuffer_Release(&values);
    return result;
}

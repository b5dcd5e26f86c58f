/* One step of a plan. Common values are read here, exactly as the step's function in Python would read them. */

#include "_reader.h"
#include <datetime.h>

#define LONG_WHOLE 9007199254740992.0 /* From here on, doubles skip whole numbers. */

int import_dates(void) {
    if (PyDateTimeAPI == NULL) PyDateTime_IMPORT;
    return PyDateTimeAPI ? 0 : -1;
}

/* The kind of a number, as in `_reader._SCALARS`, with its value in `out`. 0 for anything else. */
static Py_UCS4 number(PyObject *scalars, PyObject *value, double *out) {
    if (PyFloat_CheckExact(value)) return *out = PyFloat_AS_DOUBLE(value), 'd';
    if (PyBool_Check(value)) return *out = value == Py_True, 'b';
    Py_UCS4 kind = 'i';
    if (PyLong_CheckExact(value)) {
        int overflow;
        *out = (double)PyLong_AsLongLongAndOverflow(value, &overflow);
        return overflow ? 0 : kind;
    }
    PyObject *found = PyDict_GetItemWithError(scalars, (PyObject *)Py_TYPE(value));
    if (!found || !PyUnicode_Check(found) || PyUnicode_GET_LENGTH(found) != 1) return 0;
    kind = PyUnicode_READ_CHAR(found, 0);
    *out = PyFloat_AsDouble(value);
    return *out == -1.0 && PyErr_Occurred() ? 0 : kind;
}

static int level(const Step *step, PyObject *value, double *out) {
    PyObject *of_type = PyUnicode_CheckExact(value) ? step->texts : NULL;
    if (!of_type) of_type = PyDict_GetItemWithError(step->detail, (PyObject *)Py_TYPE(value));
    if (!of_type || !PyDict_Check(of_type)) return 0;
    Py_INCREF(of_type);
    PyObject *code = PyDict_GetItemWithError(of_type, value);
    const int found = code && PyLong_CheckExact(code);
    int overflow;
    if (found) *out = (double)PyLong_AsLongAndOverflow(code, &overflow);
    Py_DECREF(of_type);
    return found;
}

/* The characters of a plain `str` that is all ASCII and not empty, or NULL. */
static const unsigned char *ascii(PyObject *value, Py_ssize_t *length) {
    if (!PyUnicode_CheckExact(value) || !PyUnicode_IS_COMPACT_ASCII(value)) return NULL;
    return (*length = PyUnicode_GET_LENGTH(value)) ? PyUnicode_1BYTE_DATA(value) : NULL;
}

static int is_digit(unsigned char mark) { return '0' <= mark && mark <= '9'; }

/* `_keyed._keys.mixed_one`. */
static uint64_t mixed(uint64_t word) {
    word += UINT64_C(0x9E3779B97F4A7C15);
    word = (word ^ word >> 30) * UINT64_C(0xBF58476D1CE4E5B9);
    word = (word ^ word >> 27) * UINT64_C(0x94D049BB133111EB);
    return word ^ word >> 31;
}

/* `features._id_values.key_of`, but for text that may be a date or a printed float. */
static int id(PyObject *scalars, PyObject *value, uint64_t *out) {
    Py_ssize_t length, digits = 0;
    const unsigned char *text = ascii(value, &length);
    if (text == NULL) {
        double real;
        const Py_UCS4 kind = number(scalars, value, &real);
        if (!(kind == 'i' || kind == 'd') || !(0 <= real && real < 1e18)) return 0;
        if (real < LONG_WHOLE) return *out = mixed((uint64_t)real), real == floor(real);
        return kind == 'i' && (*out = mixed((uint64_t)PyLong_AsLongLong(value)), !PyErr_Occurred());
    }
    uint64_t word = 0;
    for (; digits < length && is_digit(text[digits]); digits++) word = 10 * word + (uint64_t)(text[digits] - '0');
    if (digits == length && length <= 18 && (text[0] != '0' || length == 1)) return *out = mixed(word), 1;
    if (length >= 10 && digits == 4 && text[4] == '-' && text[7] == '-') return 0;
    if (length >= 3 && (digits || text[0] == '-') && (text[length - 2] == '.' || text[length - 3] == '+')) return 0;
    word = mixed((uint64_t)length ^ UINT64_C(0x7465787400000000));
    for (Py_ssize_t start = 0; start < length; start += 8) {
        uint64_t part = 0;
        for (Py_ssize_t k = 0; k < 8 && start + k < length; k++) part |= (uint64_t)text[start + k] << 8 * k;
        word = mixed(word ^ part);
    }
    return *out = word, 1;
}

static int seconds_of_datetime(PyObject *moment, double *out) {
    static const int BEFORE_MONTH[] = {0, 0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334};
    const int year = PyDateTime_GET_YEAR(moment), month = PyDateTime_GET_MONTH(moment), past = year - (month < 3);
    int64_t count = 365 * (year - 1970) + past / 4 - past / 100 + past / 400 - 477 + BEFORE_MONTH[month];
    count = 24 * (count + PyDateTime_GET_DAY(moment) - 1) + PyDateTime_DATE_GET_HOUR(moment);
    count = 60 * (60 * count + PyDateTime_DATE_GET_MINUTE(moment)) + PyDateTime_DATE_GET_SECOND(moment);
    count = 1000000 * count + PyDateTime_DATE_GET_MICROSECOND(moment);
    PyObject *zone = PyDateTime_DATE_GET_TZINFO(moment);
    if (zone != Py_None && zone != PyDateTime_TimeZone_UTC) {
        if (PyObject_IsTrue(zone) != 1) return 0;
        PyObject *ahead = PyObject_CallMethod(moment, "utcoffset", NULL);
        const int known = ahead && PyDelta_Check(ahead);
        if (known)
            count -= 1000000 * ((int64_t)86400 * PyDateTime_DELTA_GET_DAYS(ahead) + PyDateTime_DELTA_GET_SECONDS(ahead)) +
                     PyDateTime_DELTA_GET_MICROSECONDS(ahead);
        Py_XDECREF(ahead);
        if (!known) return 0;
    }
    /* By way of days, as a table's dates come. No compiler may join the two roundings. */
    volatile double days = (double)count / 86400e6;
    *out = rint(days * 86400e6) / 1e6;
    return fabs((double)count) < LONG_WHOLE;
}

/* `features._times.Time.read_value`. */
static int seconds(PyObject *scalars, PyObject *value, double *out) {
    if (PyDateTime_CheckExact(value)) return seconds_of_datetime(value, out);
    Py_ssize_t length;
    const unsigned char *text = ascii(value, &length);
    if (text) {
        const int plain = length >= 10 && is_digit(text[0]) && text[4] == '-' && !memchr(text, '/', (size_t)length);
        if (!plain || !(is_digit(text[length - 1]) || text[length - 1] == 'Z')) return 0;
        static PyObject *name;
        if (!name && !(name = PyUnicode_InternFromString("fromisoformat"))) return 0;
        PyObject *moment = PyObject_CallMethodOneArg((PyObject *)PyDateTimeAPI->DateTimeType, name, value);
        const int done = moment && PyDateTime_CheckExact(moment) && seconds_of_datetime(moment, out);
        Py_XDECREF(moment);
        return done;
    }
    const Py_UCS4 kind = number(scalars, value, out);
    if (!kind || kind == 'b' || !isfinite(*out)) return 0;
    for (int k = 0; k < 3 && fabs(*out) >= 3e11; k++) *out /= 1000;
    return 1;
}

/* What a step's function gave. It takes over the reference, which may be NULL. */
static Outcome answered(PyObject *answer, int whole, Slot *out) {
    if (answer == NULL) return FAILED;
    const int missing = answer == Py_None;
    if (!missing && whole) out->whole = (uint64_t)PyLong_AsLongLong(answer);
    else if (!missing) out->real = PyFloat_AsDouble(answer);
    Py_DECREF(answer);
    return missing ? MISSING : PyErr_Occurred() ? FAILED : DONE;
}

Outcome read_value(const Step *step, PyObject *scalars, PyObject *value, Slot *out) {
    if (value == Py_None || (PyFloat_CheckExact(value) && isnan(PyFloat_AS_DOUBLE(value)))) return MISSING;
    int done = 0;
    if (step->action == READ_NUMBER || step->action == READ_WRITTEN) {
        const Py_UCS4 kind = number(scalars, value, &out->real);
        if (kind && isnan(out->real)) return MISSING;
        done = kind && (step->action == READ_NUMBER || kind == 'd' || (kind != 's' && fabs(out->real) < LONG_WHOLE));
    } else if (step->action == READ_LEVEL) done = level(step, value, &out->real);
    else if (step->action == READ_TIME) done = seconds(scalars, value, &out->real);
    else if (step->action == READ_ID) done = id(scalars, value, &out->whole);
    if (done) return DONE;
    if (PyErr_Occurred()) return FAILED;
    return answered(PyObject_CallOneArg(step->function, value), step->action >= READ_ID, out);
}

/* The first fields of NumPy 2's public `PyUFuncObject`, so that its headers are not needed for the build. */
typedef struct {
    PyObject_HEAD
    int inputs, outputs, arguments, identity;
    UfuncLoop *loops;
    void **data;
    int count, reserved;
    const char *name, *types;
} Ufunc;
enum { NUMPY_DOUBLE = 12 };

/* The C library's `log` may differ from NumPy's in the last digit, and a row must equal the same row in a table. */
void find_loop(Step *step) {
    if (strcmp(Py_TYPE(step->detail)->tp_name, "numpy.ufunc")) return;
    const Ufunc *ufunc = (const Ufunc *)step->detail;
    if (ufunc->inputs != step->place || ufunc->inputs > 2 || ufunc->outputs != 1 || !ufunc->loops) return;
    for (int k = 0; ufunc->types && k < ufunc->count && !step->loop; k++) {
        int doubles = 1;
        for (int i = 0; i < ufunc->arguments; i++) doubles &= ufunc->types[k * ufunc->arguments + i] == NUMPY_DOUBLE;
        if (doubles) step->loop = ufunc->loops[k], step->loop_data = ufunc->data ? ufunc->data[k] : NULL;
    }
}

static Outcome compute_by_numpy(const Step *step, Slot *arguments) {
    if (step->loop) {
        /* NumPy takes another path for arrays that lie close together. */
        double room[3][16];
        char *data[] = {(char *)room[0], (char *)room[1], (char *)room[2]};
        const Py_ssize_t one = 1, size = sizeof(double), strides[] = {size, step->place == 1 ? size : 0, size};
        for (Py_ssize_t i = 0; i < step->place; i++) room[i][0] = arguments[i].real;
        step->loop(data, &one, strides, step->loop_data);
        arguments->real = room[step->place][0];
        return DONE;
    }
    PyObject *values = PyTuple_New(step->place);
    for (Py_ssize_t i = 0; values && i < step->place; i++) {
        PyObject *value = PyFloat_FromDouble(arguments[i].real);
        if (value) PyTuple_SET_ITEM(values, i, value);
        else Py_CLEAR(values);
    }
    PyObject *answer = values ? PyObject_Call(step->function, values, NULL) : NULL;
    Py_XDECREF(values);
    return answered(answer, 0, arguments);
}

Outcome compute(const Step *step, Slot *arguments) {
    if (step->action == ANY_OTHER) return compute_by_numpy(step, arguments);
    const double a = arguments[0].real, b = arguments[1].real, c = step->place > 2 ? arguments[2].real : 0.0;
    double result;
    switch (step->action) {
    case PLUS: result = a + b; break;
    case MINUS: result = a - b; break;
    case TIMES: result = a * b; break;
    case OVER: result = a / b; break;
    case BELOW: result = a < b; break;
    case AT_MOST: result = a <= b; break;
    case ABOVE: result = a > b; break;
    case AT_LEAST: result = a >= b; break;
    case EQUAL: result = a == b; break;
    case UNEQUAL: result = a != b; break;
    case BOTH: result = a != 0 && b != 0; break;
    case EITHER: result = a != 0 || b != 0; break;
    case WHERE: result = isnan(a) ? a : a != 0 ? b : c; break;
    default: result = isnan(b) || isnan(c) ? NAN : lesser(greater(a, b), c);
    }
    const int is_test = BELOW <= step->action && step->action <= EITHER;
    arguments->real = is_test && (isnan(a) || isnan(b)) ? NAN : result;
    return DONE;
}

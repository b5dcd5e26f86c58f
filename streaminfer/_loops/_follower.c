/* `Follower` of `_follower.py`, which documents it. */

#include "_steps.h"

typedef struct {
    Held held;
    Py_ssize_t variable, stretches, powers, columns;
    double lowest, highest;
    const double *breaks, *origins, *coefficients;
} Curves;

/* A number's place and centre, or a category's place and count of levels. */
typedef struct {
    Py_ssize_t place;
    double value;
} Pair;

typedef struct {
    double scale, shift;
    Py_ssize_t factors, categories;
    Pair *pairs; /* The factors, and then the categories. */
    Py_ssize_t *columns;
} Product;

typedef struct {
    PyObject_HEAD
    PyObject *add, *at, *zero;
    Py_ssize_t variables, size, seen, most, expires;
    double sign;
    /* The recipe, if `width` is above zero. `numbers` has room for the row's own and the splines'. */
    Py_ssize_t width, categories, spline_count, product_count, number_count;
    Curves *curves;
    Product *products;
    double *references, *codes, *numbers;
} Follower;

static int unsound(void) { return PyErr_SetString(PyExc_ValueError, "the recipe is not sound"), -1; }

static void *zeroed(Py_ssize_t count, size_t size) {
    void *memory = PyMem_Calloc((size_t)count + 1, size);
    return memory ? memory : PyErr_NoMemory();
}

static int read_curves(Follower *self, Curves *curves, PyObject *fields) {
    PyObject *breaks, *origins, *coefficients;
    Py_ssize_t between = -1, rows = -1;
    if (!PyArg_Parse(fields, "(nddOOO)", &curves->variable, &curves->lowest, &curves->highest, &breaks, &origins,
                     &coefficients))
        return -1;
    curves->breaks = hold(&curves->held, breaks, 0, &between, NULL);
    curves->stretches = between + 1, curves->columns = -1;
    curves->origins = hold(&curves->held, origins, 0, &curves->stretches, NULL);
    if (!(curves->coefficients = hold(&curves->held, coefficients, 0, &rows, &curves->columns))) return -1;
    curves->powers = rows / curves->stretches;
    self->number_count += curves->columns;
    return 0 <= curves->variable && curves->variable < self->variables - self->categories ? 0 : unsound();
}

static int read_product(const Follower *self, Product *product, PyObject *fields) {
    PyObject *factors, *categories, *table;
    if (!PyArg_Parse(fields, "(ddO!O!O)", &product->scale, &product->shift, &PyTuple_Type, &factors, &PyTuple_Type,
                     &categories, &table))
        return -1;
    product->factors = PyTuple_GET_SIZE(factors), product->categories = PyTuple_GET_SIZE(categories);
    if (!(product->pairs = zeroed(product->factors + product->categories, sizeof(Pair)))) return -1;
    double cells = 1.0;
    for (Py_ssize_t i = 0; i < product->factors + product->categories; i++) {
        const int coded = i >= product->factors;
        Pair *pair = product->pairs + i;
        PyObject *given = coded ? PyTuple_GET_ITEM(categories, i - product->factors) : PyTuple_GET_ITEM(factors, i);
        if (!PyArg_Parse(given, "(nd)", &pair->place, &pair->value)) return -1;
        if (pair->place < 0 || pair->place >= (coded ? self->categories : self->number_count)) return unsound();
        if (coded && !(pair->value >= 1 && pair->value == floor(pair->value))) return unsound();
        if (coded) cells *= pair->value;
    }
    Held held = {0};
    Py_ssize_t count = -1;
    const double *columns = hold(&held, table, 0, &count, NULL);
    int result = !columns ? -1 : (double)count != cells ? unsound() : 0;
    if (!result && !(product->columns = zeroed(count, sizeof(Py_ssize_t)))) result = -1;
    for (Py_ssize_t i = 0; !result && i < count; i++)
        if (-1 <= columns[i] && columns[i] < (double)self->width) product->columns[i] = (Py_ssize_t)columns[i];
        else result = unsound();
    release(&held);
    return result;
}

static int read_recipe(Follower *self, PyObject *recipe) {
    PyObject *references, *curves, *products;
    if (!PyArg_Parse(recipe, "(nO!O!O!)", &self->width, &PyTuple_Type, &references, &PyTuple_Type, &curves,
                     &PyTuple_Type, &products))
        return -1;
    self->categories = PyTuple_GET_SIZE(references);
    self->number_count = self->variables - self->categories;
    if (self->width < 1 || self->width > INT_MAX / 8 || self->number_count < 0) return unsound();
    if (!(self->references = zeroed(2 * self->categories, sizeof(double))) ||
        !(self->curves = zeroed(PyTuple_GET_SIZE(curves), sizeof(Curves))) ||
        !(self->products = zeroed(PyTuple_GET_SIZE(products), sizeof(Product))))
        return -1;
    self->codes = self->references + self->categories;
    self->spline_count = PyTuple_GET_SIZE(curves), self->product_count = PyTuple_GET_SIZE(products);
    for (Py_ssize_t i = 0; i < self->categories; i++)
        if (!PyArg_Parse(PyTuple_GET_ITEM(references, i), "d", self->references + i)) return -1;
    for (Py_ssize_t i = 0; i < self->spline_count; i++)
        if (read_curves(self, self->curves + i, PyTuple_GET_ITEM(curves, i)) < 0) return -1;
    for (Py_ssize_t i = 0; i < self->product_count; i++)
        if (read_product(self, self->products + i, PyTuple_GET_ITEM(products, i)) < 0) return -1;
    return (self->numbers = zeroed(self->number_count, sizeof(double))) ? 0 : -1;
}

static void Follower_dealloc(Follower *self) {
    for (Py_ssize_t i = 0; i < self->spline_count; i++) release(&self->curves[i].held);
    for (Py_ssize_t i = 0; i < self->product_count; i++)
        PyMem_Free(self->products[i].pairs), PyMem_Free(self->products[i].columns);
    PyMem_Free(self->curves), PyMem_Free(self->products), PyMem_Free(self->references), PyMem_Free(self->numbers);
    Py_XDECREF(self->add);
    Py_XDECREF(self->at);
    Py_XDECREF(self->zero);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *Follower_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    PyObject *add, *at, *recipe;
    Follower *self = (Follower *)type->tp_alloc(type, 0);
    if (self == NULL) return NULL;
    if (PyArg_ParseTuple(args, "OOOnndnnn", &add, &at, &recipe, &self->variables, &self->size, &self->sign, &self->seen,
                         &self->most, &self->expires)) {
        self->add = Py_NewRef(add), self->at = Py_NewRef(at), self->zero = PyLong_FromLong(0);
        if (self->variables < 0 || self->variables > self->size / 8 - 3) unsound();
        else if (self->zero && (recipe == Py_None || read_recipe(self, recipe) == 0)) return (PyObject *)self;
    }
    Py_DECREF(self);
    return NULL;
}

static double *add_curves(const Curves *curves, const double *numbers, double *out) {
    const double value = lesser(greater(numbers[curves->variable], curves->lowest), curves->highest);
    Py_ssize_t stretch = 0;
    while (stretch + 1 < curves->stretches && curves->breaks[stretch] <= value) stretch++;
    const double *coefficients = curves->coefficients + stretch * curves->powers * curves->columns;
    clear(out, curves->columns);
    for (Py_ssize_t k = 0; k < curves->powers; k++)
        blend(out, value - curves->origins[stretch], coefficients + k * curves->columns, 1.0, curves->columns);
    return out + curves->columns;
}

/* The working columns of the numbers and codes at `data`, as new bytes. No Python code runs. */
static PyObject *working(Follower *self, const char *data) {
    const Py_ssize_t numeric = self->variables - self->categories;
    memcpy(self->numbers, data, (size_t)numeric * sizeof(double));
    memcpy(self->codes, data + numeric * sizeof(double), (size_t)self->categories * sizeof(double));
    double *next = self->numbers + numeric;
    for (Py_ssize_t i = 0; i < self->spline_count; i++) next = add_curves(self->curves + i, self->numbers, next);
    PyObject *row = PyBytes_FromStringAndSize(NULL, self->width * (Py_ssize_t)sizeof(double));
    if (row == NULL) return NULL;
    memset(PyBytes_AS_STRING(row), 0, (size_t)self->width * sizeof(double));
    for (const Product *product = self->products; product < self->products + self->product_count; product++) {
        const Pair *pair = product->pairs;
        double value = product->scale, cell = 0.0;
        for (Py_ssize_t i = 0; i < product->factors; i++, pair++) value *= self->numbers[pair->place] - pair->value;
        for (Py_ssize_t i = 0; i < product->categories; i++, pair++) {
            const double code = self->codes[pair->place] < 0 ? self->references[pair->place] : self->codes[pair->place];
            if (!(0 <= code && code <= pair->value - 1)) {
                Py_DECREF(row);
                return PyErr_Format(PyExc_IndexError, "a code lies outside its category");
            }
            cell = cell * pair->value + code;
        }
        value -= product->shift;
        const Py_ssize_t column = product->columns[(Py_ssize_t)cell];
        if (column >= 0) memcpy(PyBytes_AS_STRING(row) + column * sizeof value, &value, sizeof value);
    }
    return row;
}

static int add_row(Follower *self, PyObject *staged, Py_ssize_t start) {
    if (PyByteArray_GET_SIZE(staged) - start < self->size) return 0;
    const char *data = PyByteArray_AS_STRING(staged) + start;
    double rest[3];
    memcpy(rest, data + self->variables * sizeof(double), sizeof rest);
    PyObject *args[] = {NULL, NULL, NULL, NULL, NULL}, *answer = NULL;
    if ((args[0] = self->width ? working(self, data) : Py_NewRef(staged)) &&
        (args[1] = self->width ? Py_NewRef(self->zero) : PyLong_FromSsize_t(start)) &&
        (args[2] = PyFloat_FromDouble(rest[0])) && (args[3] = PyFloat_FromDouble(rest[1])) &&
        (args[4] = PyFloat_FromDouble(self->sign * rest[2])))
        answer = PyObject_Vectorcall(self->add, args, 5, NULL);
    for (int i = 0; i < 5; i++) Py_XDECREF(args[i]);
    const int taken = answer ? PyObject_IsTrue(answer) : -1;
    Py_XDECREF(answer);
    return taken;
}

/* 1, 0, or -1 with an error. */
static int catch_up(Follower *self, PyObject *staged) {
    if (!PyByteArray_Check(staged)) return PyErr_SetString(PyExc_TypeError, "the staged rows are a bytearray"), -1;
    const Py_ssize_t seen = self->seen, end = PyByteArray_GET_SIZE(staged);
    if (seen == end) return 1;
    if (!(0 <= seen && seen < end && end < self->expires) || end - seen > self->most) return 0;
    self->seen = -1;
    for (Py_ssize_t start = seen; start < end; start += self->size) {
        const int taken = add_row(self, staged, start);
        if (taken < 1) return taken;
    }
    self->seen = end;
    return 1;
}

static PyObject *Follower_catch_up(Follower *self, PyObject *staged) {
    const int done = catch_up(self, staged);
    return done < 0 ? NULL : PyBool_FromLong(done);
}

static PyObject *Follower_predict(Follower *self, PyObject *const *args, Py_ssize_t count) {
    if (count != 2) return PyErr_Format(PyExc_TypeError, "predict takes the staged rows and a point");
    PyObject *point = args[1];
    if (!PyBytes_Check(point) || PyBytes_GET_SIZE(point) != (self->variables + 1) * (Py_ssize_t)sizeof(double))
        Py_RETURN_NONE;
    const int done = catch_up(self, args[0]);
    if (done < 1) return done ? NULL : Py_NewRef(Py_None);
    double offset;
    memcpy(&offset, PyBytes_AS_STRING(point) + self->variables * sizeof offset, sizeof offset);
    PyObject *where[] = {self->width ? working(self, PyBytes_AS_STRING(point)) : Py_NewRef(point), self->zero};
    PyObject *eta = where[0] ? PyObject_Vectorcall(self->at, where, 2, NULL) : NULL;
    Py_XDECREF(where[0]);
    if (eta && PyFloat_Check(eta)) Py_SETREF(eta, PyFloat_FromDouble(self->sign * PyFloat_AS_DOUBLE(eta) + offset));
    return eta;
}

static PyMethodDef Follower_methods[] = {
    {"catch_up", (PyCFunction)Follower_catch_up, METH_O, NULL},
    {"predict", (PyCFunction)(void (*)(void))Follower_predict, METH_FASTCALL, NULL},
    {NULL},
};

PyTypeObject FollowerType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "streaminfer._loops._compiled.Follower",
    .tp_basicsize = sizeof(Follower),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = Follower_new,
    .tp_dealloc = (destructor)Follower_dealloc,
    .tp_methods = Follower_methods,
};

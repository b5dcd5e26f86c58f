/* The `scalar` of each family in families/, which defines it. The `scalar` of any other is called in Python. */

#include "_steps.h"

#define LARGEST_LOG 120.0
#define ROOT_TWO 1.4142135623730951
#define ROOT_TWO_PI 2.5066282746310002

#define SCALAR(name) static Derivatives name(double eta, double y, double shape, double scale)

static double bounded_exp(double value) { return exp(lesser(value, LARGEST_LOG)); }

SCALAR(linear) { return (Derivatives){eta - y, 1.0}; }

SCALAR(logistic) {
    const double odds_against = exp(-lesser(greater(eta, -300.0), 300.0)), mean = 1.0 / (1.0 + odds_against);
    return (Derivatives){mean - y, mean * mean * odds_against};
}

SCALAR(probit) {
    const double sign = 2.0 * y - 1.0, z = lesser(sign * eta, 30.0);
    if (z < -30.0) {
        const double inverse = 1.0 / z;
        return (Derivatives){sign * (z + inverse - 2 * inverse * inverse * inverse), 1.0 - inverse * inverse};
    }
    const double ratio = 2.0 / ROOT_TWO_PI * exp(-0.5 * z * z) / erfc(-z / ROOT_TWO);
    return (Derivatives){-sign * ratio, ratio * (ratio + z)};
}

SCALAR(cloglog) {
    eta *= shape;
    if ((y > 0.5) != (shape > 0)) return (Derivatives){shape * bounded_exp(eta), bounded_exp(eta)};
    const double rate = exp(lesser(greater(eta, -300.0), 5.7)), ratio = rate / expm1(rate);
    return (Derivatives){-shape * ratio, ratio * (rate < 1e-3 ? rate / 2 + rate * rate / 12 : ratio + rate - 1)};
}

SCALAR(poisson) {
    const double mean = bounded_exp(eta);
    return (Derivatives){mean - y, mean};
}

SCALAR(negative_binomial) {
    const double mean = bounded_exp(eta), shrink = 1.0 / (1.0 + shape * mean);
    return (Derivatives){(mean - y) * shrink, mean * shrink * ((1.0 + shape * y) * shrink)};
}

SCALAR(gamma_loss) {
    const double ratio = bounded_exp(log(y) - eta);
    return (Derivatives){1.0 - ratio, ratio};
}

SCALAR(tweedie) {
    const double rising = bounded_exp((2 - shape) * eta), falling = y * bounded_exp((1 - shape) * eta);
    return (Derivatives){rising - falling, (2 - shape) * rising + (shape - 1) * falling};
}

SCALAR(huber) {
    if (fabs(eta - y) <= shape * scale) return (Derivatives){eta - y, 1.0};
    return (Derivatives){copysign(shape * scale, eta - y), 0.0};
}

SCALAR(quantile) {
    const double z = (eta - y) / scale, size = lesser(fabs(z), 30.0);
    return (Derivatives){0.5 * erfc(-z / ROOT_TWO) - shape, exp(-0.5 * size * size) / ROOT_TWO_PI / scale};
}

/* By the function's own name, and not the family's: a subclass that overrides `scalar` is then not mistaken. */
static const struct {
    const char *name;
    Derivatives (*function)(double, double, double, double);
} BUILT_IN[] = {
    {"streaminfer.families._linear.Linear.scalar", linear},
    {"streaminfer.families._logistic.Logistic.scalar", logistic},
    {"streaminfer.families._probit.Probit.scalar", probit},
    {"streaminfer.families._cloglog.CLogLog.scalar", cloglog},
    {"streaminfer.families._poisson.Poisson.scalar", poisson},
    {"streaminfer.families._negative_binomial.NegativeBinomial.scalar", negative_binomial},
    {"streaminfer.families._gamma.Gamma.scalar", gamma_loss},
    {"streaminfer.families._tweedie.Tweedie.scalar", tweedie},
    {"streaminfer.families._huber.Huber.scalar", huber},
    {"streaminfer.families._quantile.Quantile.scalar", quantile},
};

int read_loss(PyObject *tuple, Loss *loss) {
    const char *name;
    if (!PyTuple_Check(tuple)) return PyErr_SetString(PyExc_TypeError, "expected a RowLoss"), 0;
    if (!PyArg_ParseTuple(tuple, "Ospdd", &loss->scalar, &name, &loss->quadratic, &loss->shape, &loss->scale)) return 0;
    loss->built_in = NULL, loss->failed = 0;
    for (size_t i = 0; i < sizeof BUILT_IN / sizeof *BUILT_IN; i++)
        if (!strcmp(name, BUILT_IN[i].name)) loss->built_in = BUILT_IN[i].function;
    return 1;
}

Derivatives call_scalar(Loss *loss, double eta, double y) {
    Derivatives result = {NAN, NAN};
    if (loss->failed) return result;
    PyObject *answer = PyObject_CallFunction(loss->scalar, "dddd", eta, y, loss->shape, loss->scale);
    loss->failed = !answer || !PyArg_Parse(answer, "(dd)", &result.slope, &result.curvature);
    Py_XDECREF(answer);
    return result;
}

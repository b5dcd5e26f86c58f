/* The mean Hessian on the constraints' tangent space, kept as factors that a row updates in size^2 steps. */

#include "_steps.h"

typedef struct {
    Py_ssize_t size;
    /* The matrix, and after `factorise` its factors U' D U: D on the diagonal, and U, whose diagonal is 1, above. */
    double *upper;
    double *spare; /* Room for size * (size + 2) doubles. */
    /* If positive, the factors are current, and no eigenvalue is below this. */
    double floor;
} Tangents;

/* That of the matrix: Householder's reflections make it tridiagonal, and bisection counts negative pivots. */
INLINE double least_eigenvalue(const Tangents *t) {
    const Py_ssize_t size = t->size;
    double *a = t->spare, *beside = a + size * size, *image = beside + size, unit = 0.0;
    for (Py_ssize_t i = 0; i < size * size; i++) unit = greater(unit, fabs(t->upper[i]));
    if (!(unit > 1e-300)) return 0.0;
    for (Py_ssize_t i = 0; i < size * size; i++) a[i] = t->upper[i] / unit;
    for (Py_ssize_t k = 0; k + 1 < size; k++) {
        const Py_ssize_t rest = size - k - 1;
        double *v = a + k * size + k + 1, *corner = v + size;
        const double square = beside[k] = dot(v, v, rest);
        if (rest == 1 || square < 1e-200) continue;
        const double length = copysign(sqrt(square), v[0]), half = square + length * v[0];
        v[0] += length;
        for (Py_ssize_t i = 0; i < rest; i++) image[i] = dot(corner + i * size, v, rest) / half;
        add_multiple(image, v, -dot(image, v, rest) / (2 * half), rest);
        for (Py_ssize_t i = 0; i < rest; i++) {
            add_multiple(corner + i * size, image, -v[i], rest);
            add_multiple(corner + i * size, v, -image[i], rest);
        }
    }
    double low = -(double)size, high = 1.0;
    while (high - low > 1e-17 + 1e-15 * fabs(high)) {
        const double middle = 0.5 * (low + high);
        double pivot = a[0] - middle;
        for (Py_ssize_t k = 1; k < size && pivot > 0.0; k++) pivot = a[k * size + k] - middle - beside[k - 1] / pivot;
        if (pivot > 0.0) low = middle;
        else high = middle;
    }
    return unit * high;
}

/* Replaces the matrix by the factors of the matrix plus `shift` times the identity. */
INLINE void factorise(Tangents *t, double shift) {
    const Py_ssize_t size = t->size;
    for (Py_ssize_t k = 0; k < size; k++) {
        double *row = t->upper + k * size;
        const double pivot = row[k] += shift;
        for (Py_ssize_t i = k + 1; i < size; i++) {
            const double factor = row[i] / pivot;
            add_multiple(t->upper + i * size + i, row + i, -factor, size - i);
            row[i] = factor;
        }
    }
}

/* Divides `vector` by the matrix. */
INLINE void solve(const Tangents *t, double *vector) {
    const Py_ssize_t size = t->size;
    for (Py_ssize_t k = 0; k < size; k++) {
        const double *row = t->upper + k * size;
        for (Py_ssize_t i = k + 1; i < size; i++) vector[i] -= vector[k] * row[i];
        vector[k] /= row[k];
    }
    for (Py_ssize_t k = size - 1; k >= 0; k--) {
        const double *row = t->upper + k * size;
        double sum = vector[k];
        for (Py_ssize_t i = size - 1; i > k; i--) sum -= row[i] * vector[i];
        vector[k] = sum;
    }
}

/* The factors of `kept * matrix + fresh * z z'` (Gill, Golub, Murray and Saunders 1974). It spoils `z`. */
INLINE void update(Tangents *t, double kept, double fresh, double *z) {
    const Py_ssize_t size = t->size;
    t->floor = fresh >= 0.0 ? kept * t->floor : 0.0;
    for (Py_ssize_t k = 0; k < size && t->floor > 0.0; k++) {
        double *row = t->upper + k * size;
        const double entry = z[k], old = kept * row[k], pivot = old + fresh * entry * entry;
        const double share = fresh / pivot, gain = share * entry;
        row[k] = pivot, fresh = share * old;
        for (Py_ssize_t i = k + 1; i < size; i++) z[i] -= entry * row[i], row[i] += gain * z[i];
    }
}

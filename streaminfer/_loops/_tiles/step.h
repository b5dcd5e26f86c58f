/* What else a Newton step costs once its sums are taken: an inverse, and the draw of rows for the reservoir. */

/* to -= the sum over `count` rows of each times its factor, in whole vectors from `first` up to `stop`. */
PIECE void subtract_rows(double *to, const double *rows, Py_ssize_t pitch, const double *factors, Py_ssize_t step,
                         Py_ssize_t count, Py_ssize_t first, Py_ssize_t stop) {
    for (Py_ssize_t j = first / (4 * LANES) * (4 * LANES); j < stop; j += 4 * LANES) {
        Vector even[4] = {0}, odd[4] = {0};
        const double *row = rows + j, *factor = factors;
        for (Py_ssize_t k = 1; k < count; k += 2, row += 2 * pitch, factor += 2 * step)
            EACH(v, 4) even[v] += factor[0] * AT(row + v * LANES), odd[v] += factor[step] * AT(row + pitch + v * LANES);
        if (count % 2) EACH(v, 4) even[v] += factor[0] * AT(row + v * LANES);
        EACH(v, 4) AT(to + j + v * LANES) -= even[v] + odd[v];
    }
}

/* `regular_inverse` of `methods/_newton/_solver.py`, by Cholesky's factor. Gives 1 if there is no such factor. */
KERNEL int invert(const double *matrix, Py_ssize_t size, double jitter, double *out) {
    /* Rows that lay a power of two apart would evict each other from the cache. */
    const Py_ssize_t pitch = rounded_up(size, 4 * LANES) + LANES;
    void *memory = PyMem_RawCalloc((size_t)((2 * size + 3) * pitch + LINE), sizeof(double));
    if (!memory) return -1;
    double *upper = (double *)((char *)memory + (LINE - (uintptr_t)memory % LINE));
    double *lower = upper + size * pitch, *shrink = lower + size * pitch, *row = shrink + pitch;
    for (Py_ssize_t i = 0; i < size; i++) {
        const double diagonal = matrix[i * size + i];
        shrink[i] = diagonal > 1e-200 ? 1.0 / sqrt(diagonal) : 1.0;
    }
    /* Row by row: the factor U of the scaled matrix U'U, and L, the inverse of U'. */
    for (Py_ssize_t i = 0; i < size; i++) {
        double *u = upper + i * pitch, *l = lower + i * pitch;
        for (Py_ssize_t j = i + 1; j < size; j++) u[j] = matrix[i * size + j] * shrink[i] * shrink[j];
        u[i] = 1.0 + jitter, l[i] = 1.0;
        subtract_rows(u, upper, pitch, upper + i, pitch, i, i, size);
        if (!(u[i] > 0.0 && shrink[i] > 0.0)) return PyMem_RawFree(memory), 1;
        for (Py_ssize_t j = 0; j < i; j += 4 * LANES)
            subtract_rows(l, lower + j * pitch, pitch, upper + j * pitch + i, pitch, i - j, j, j + 1);
        const double factor = 1.0 / sqrt(u[i]);
        clear(u, i);
        for (Py_ssize_t j = 0; j < pitch; j += LANES) AT(u + j) *= factor, AT(l + j) *= factor;
    }
    for (Py_ssize_t i = 0; i < size; i++) {
        clear(row, pitch);
        subtract_rows(row, lower + i * pitch, pitch, lower + i * pitch + i, pitch, size - i, 0, i + 1);
        for (Py_ssize_t j = 0; j <= i; j++) out[i * size + j] = out[j * size + i] = -row[j] * shrink[i] * shrink[j];
    }
    return PyMem_RawFree(memory), 0;
}

/* Records row `i` if its priority passes its draw, and says whether it does. */
PIECE int try_row(const Draw *d, Py_ssize_t i, Py_ssize_t place) {
    const double by_score = d->squared_score[i] * d->of_score, by_weight = d->of_weight * (d->shares ? d->shares[i] : 1.0);
    const double turned = d->steps[i] + d->turn, drawn = turned > 1.0 ? turned - 1.0 : turned;
    double priority = by_score * (1.0 / 3) + by_weight * (2.0 / 3);
    if (d->spread) {
        const double spread = greater(d->spread[i], 0.0), rarity = spread * d->of_spread;
        const double leverage = d->curvature ? spread * d->curvature[i] : spread;
        priority = (leverage + by_score * rarity + by_weight) / 3 * sqrt(lesser(greater(rarity, 1.0), 1e4));
    }
    d->chosen[place] = i, d->priorities[place] = priority, d->keys[place] = priority / drawn;
    return priority > d->threshold * drawn;
}

/* Few rows pass, so all are first held to a bound, with `(1 + rarity) / 2` for the root of the rarity. */
KERNEL Py_ssize_t draw(Draw *task) {
    enum { GROUP = 16 };
    const Draw d = *task;
    /* Without leverage the weight's share counts twice, and the rarity is 1. */
    const double bar = 3.0 * d.threshold * (1.0 - 1e-9), twice = d.spread ? 1.0 : 2.0, even = d.spread ? 0.0 : 1.0;
    double ones[TILE], zeros[TILE] = {0.0};
    int64_t uneven = 0, passes[TILE];
    Py_ssize_t found = 0;
    for (int i = 0; i < TILE; i++) ones[i] = 1.0;
    for (Py_ssize_t start = 0; start < d.count; start += TILE) {
        const int rows = d.count - start < TILE ? (int)(d.count - start) : TILE;
        const double *spreads = d.spread ? d.spread + start : zeros, *squares = d.squared_score + start;
        const double *curvatures = d.curvature ? d.curvature + start : ones;
        const double *shares = d.shares ? d.shares + start : ones, *steps = d.steps + start;
        for (int i = 0; i < rows; i++) {
            const double spread = (spreads[i] + fabs(spreads[i])) * 0.5, rarity = spread * d.of_spread + even;
            const double leverage = spread * curvatures[i], by_weight = d.of_weight * shares[i];
            const double sum = leverage + squares[i] * d.of_score * rarity + by_weight * twice;
            const double root = (3.0 + rarity + fabs(rarity - 1.0)) * 0.25, turned = steps[i] + d.turn;
            /* A draw past 1 starts again from 0. */
            const double drawn = turned - (0.5 - copysign(0.5, 1.0 - turned));
            passes[i] = sum * root <= bar * drawn ? 0 : 1;
            uneven |= leverage > 30.0 * by_weight ? 1 : 0;
        }
        for (int i = rows; i < TILE; i++) passes[i] = 0;
        for (int first = 0; first < rows; first += GROUP) {
            int64_t any = 0;
            for (int i = 0; i < GROUP; i++) any |= passes[first + i];
            for (int i = first; any && i < first + GROUP; i++)
                if (passes[i]) found += try_row(&d, start + i, found);
        }
    }
    task->uneven = uneven > 0;
    return found;
}

/* A block's weighted Gram matrices and one product, in one pass. Dense columns are multiplied a vector of rows
   at a time. A sparse group costs one grouped sum a row, and two groups one count, however many their levels. */

typedef struct {
    int grams, unweighted; /* The latter is of the first Gram matrix. */
    double *factors[3]; /* The tile's weights for each Gram matrix, and those of the product. */
    double *band;       /* BAND columns times each weight. */
    double *patches;    /* A vector for each entry of the lower triangles, in the order in which they are met. */
    double *product;    /* A vector for each dense column. */
    /* For each cell, `pitch` sums: with each dense column under each weight, then of the product's factors. */
    double *crossed;
    Py_ssize_t pitch;
    double *squared, *pairs; /* Two sums, one a weight: for each cell with itself, and with each earlier cell. */
} Sums;

/* Adds to `count` patches of BAND by BAND sums, which stay in registers: each has its own `left` columns. Of a
   patch on the `diagonal`, only the lower triangle is needed. */
PIECE void add_patches(const double *const *left, double *const *right, int rows, int count, int diagonal, double *to) {
    Vector sums[2 * BAND][BAND] = {{ZERO}};
#define EACH_SUM EACH(b, count * BAND) EACH(c, BAND) if (!diagonal || c <= b % BAND)
    for (int i = 0; i < rows; i += LANES) {
        Vector lefts[2 * BAND], rights[BAND];
        EACH(b, count * BAND) lefts[b] = once(left[b] + i);
        EACH(c, BAND) rights[c] = once(right[c] + i);
        EACH_SUM sums[b][c] += lefts[b] * rights[c];
    }
    EACH_SUM AT(to + (b * BAND + c) * LANES) += sums[b][c];
}

KERNEL void add_dense_sums(Tile *t, const Sums *s) {
    enum { PATCH = BAND * BAND * LANES };
    const int padded = t->padded, grams = s->grams;
    double *patch = s->patches;
    for (Py_ssize_t band = 0; band < t->design->dense; band += BAND) {
        const double *left[2 * BAND];
        for (int gram = 0; gram < grams; gram++) {
            const double *weights = s->factors[gram], *own[BAND];
            double *weighted = s->band + gram * BAND * TILE;
            const int plain = !gram && s->unweighted && t->rows == padded;
            EACH(b, BAND) own[b] = t->dense[band + b], left[gram * BAND + b] = plain ? own[b] : weighted + b * TILE;
            for (int i = 0; !plain && i < padded; i += LANES) {
                const Vector weight = AT(weights + i);
                EACH(b, BAND) AT(weighted + b * TILE + i) = weight * AT(own[b] + i);
            }
        }
        for (Py_ssize_t j = 0; j <= band; j += BAND, patch += grams * PATCH) {
            look_ahead(t, 8 * grams);
            if (REGISTERS > 16 && grams == 2 && j == band) add_patches(left, t->dense + j, padded, 2, 1, patch);
            else if (REGISTERS > 16 && grams == 2) add_patches(left, t->dense + j, padded, 2, 0, patch);
            else for (int g = 0; g < grams; g++) add_patches(left + g * BAND, t->dense + j, padded, 1, 0, patch + g * PATCH);
        }
    }
}

KERNEL void add_crossed_sums(const Tile *t, const Sums *s) {
    const Design *d = t->design;
    const Py_ssize_t pitch = s->pitch, last = s->grams * d->dense;
    for (Py_ssize_t first = 0; first < pitch; first += LANES) {
        const double *columns[LANES], *weights[LANES];
        for (Py_ssize_t l = 0, f = first; l < LANES; l++, f++) {
            columns[l] = f < last ? t->dense[f % d->dense] : f == last ? t->ones : t->zeros;
            weights[l] = s->factors[f < last ? f / d->dense : 2];
        }
        for (int i = 0; i < t->padded; i += LANES) {
            Vector square[LANES];
            EACH(l, LANES) square[l] = AT(weights[l] + i) * AT(columns[l] + i);
            transpose(square);
            for (Py_ssize_t k = 0; k < d->sparse; k++) {
                const uint32_t *codes = codes_of(t, d->sparses[k].category) + i;
                const double *values = values_of(t, d->sparses[k].number) + i;
                double *levels = s->crossed + d->sparses[k].start * pitch + first;
                EACH(l, LANES) AT(levels + codes[l] * pitch) += values[l] * square[l];
            }
        }
    }
}

/* Adds each row's two weights, times its two values, to the cell `codes * pitch + others` of `table`. */
PIECE void add_counts(const Tile *t, const Sums *s, Sparse group, Sparse other, size_t pitch, double *table) {
    const uint32_t *codes = codes_of(t, group.category), *others = codes_of(t, other.category);
    const double *values = values_of(t, group.number), *factors = values_of(t, other.number);
    const double *first = s->factors[0], *second = s->factors[1];
    for (int i = 0, rows = t->rows; i < rows; i++) {
        double *cell = table + 2 * (codes[i] * pitch + others[i]);
        const double value = values[i] * factors[i], a = first[i] * value, b = second[i] * value;
        cell[0] += a, cell[1] += b;
    }
}

KERNEL void add_sparse_sums(const Tile *t, const Sums *s) {
    const Design *d = t->design;
    double *pairs = s->pairs;
    add_crossed_sums(t, s);
    for (Py_ssize_t k = 0; k < d->sparse; k++) {
        const Sparse group = d->sparses[k];
        if (group.number >= 0) add_counts(t, s, group, group, 0, s->squared + 2 * (Py_ssize_t)group.start);
        for (Py_ssize_t m = 0; m < k; m++)
            add_counts(t, s, group, d->sparses[m], (size_t)group.start, pairs + 2 * (Py_ssize_t)d->sparses[m].start);
        pairs += 2 * (Py_ssize_t)group.levels * group.start;
    }
}

PIECE void put(const Design *d, double *out, int gram, Py_ssize_t i, Py_ssize_t j, double value) {
    if (i >= 0 && j >= 0) out[(gram * d->width + i) * d->width + j] = out[(gram * d->width + j) * d->width + i] = value;
}

/* `out` gets each Gram matrix, and then the product as a last row. */
KERNEL void write_sums(const Design *d, const Sums *s, double *out) {
    const double *patch = s->patches, *pairs = s->pairs;
    double *product = out + s->grams * d->width * d->width;
    clear(out, (s->grams * d->width + 1) * d->width);
    for (Py_ssize_t band = 0; band < d->dense; band += BAND)
        for (Py_ssize_t first = 0; first <= band; first += BAND)
            for (int gram = 0; gram < s->grams; gram++)
                for (Py_ssize_t i = band; i < band + BAND; i++)
                    for (Py_ssize_t j = first; j < first + BAND; j++, patch += LANES)
                        if (j <= i && i < d->dense)
                            put(d, out, gram, d->denses[i].column, d->denses[j].column, sum_of_lanes(patch));
    for (Py_ssize_t j = 0; j < d->dense; j++)
        if (d->denses[j].column >= 0) product[d->denses[j].column] = sum_of_lanes(s->product + j * LANES);
    for (Py_ssize_t k = 0; k < d->sparse; k++) {
        const Sparse group = d->sparses[k];
        for (Py_ssize_t cell = group.start; cell < group.start + group.levels; cell++, pairs += 2 * group.start) {
            const int32_t column = d->columns[cell];
            const double *crossed = s->crossed + cell * s->pitch;
            for (int gram = 0; gram < s->grams; gram++, crossed += d->dense) {
                for (Py_ssize_t j = 0; j < d->dense; j++) put(d, out, gram, column, d->denses[j].column, crossed[j]);
                put(d, out, gram, column, column, group.number < 0 ? crossed[0] : s->squared[2 * cell + gram]);
                for (Py_ssize_t other = 0; other < group.start; other++)
                    put(d, out, gram, column, d->columns[other], pairs[2 * other + gram]);
            }
            if (column >= 0) product[column] = *crossed;
        }
    }
}

/* The second and third factors of least squares. */
PIECE void load_residuals(Tile *t, const Sums *s, const SumsTask *task, const double *theta, Py_ssize_t start) {
    double *eta = s->band, *other = s->band + TILE;
    tile_times(t, theta, eta);
    if (task->offset.data) {
        load_factors(t, other, task->offset, start, 0.0);
        for (int i = 0; i < t->padded; i += LANES) AT(eta + i) += AT(other + i);
    }
    copy(task->eta + start, eta, t->rows);
    clear(eta + t->rows, t->padded - t->rows);
    load_factors(t, other, task->y, start, 0.0);
    for (int i = 0; i < t->padded; i += LANES) {
        const Vector score = AT(s->factors[0] + i) * (AT(eta + i) - AT(other + i));
        AT(s->factors[2] + i) = score, AT(s->factors[1] + i) = score * score;
    }
}

KERNEL int sums(const Design *d, const SumsTask *task) {
    const Py_ssize_t bands = rounded_up(d->dense, BAND) / BAND, pitch = rounded_up(task->grams * d->dense + 1, LANES);
    const Py_ssize_t patches = task->grams * bands * (bands + 1) / 2 * BAND * BAND * LANES;
    const Py_ssize_t of_cells = d->cells * (pitch + 3) + 2 * pair_cells(d);
    Tile t;
    if (!open_tile(&t, d, (3 + 2 * BAND) * TILE + patches + d->dense * (LANES + 1) + of_cells)) return -1;
    Sums s = {.grams = task->grams, .unweighted = !task->first.data, .pitch = pitch};
    for (int k = 0; k < 3; k++) s.factors[k] = reserve(&t, TILE);
    s.band = reserve(&t, 2 * BAND * TILE), s.patches = reserve(&t, patches), s.product = reserve(&t, d->dense * LANES);
    s.crossed = reserve(&t, d->cells * pitch), s.squared = reserve(&t, 2 * d->cells);
    s.pairs = reserve(&t, 2 * pair_cells(d));
    const double *theta = task->theta ? spread_out(&t, task->theta) : NULL;
    for (Py_ssize_t start = 0; start < d->count; start += TILE) {
        load_tile(&t, start, d->count);
        load_factors(&t, s.factors[0], task->first, start, 1.0);
        if (theta) load_residuals(&t, &s, task, theta, start);
        if (task->second.data) load_factors(&t, s.factors[1], task->second, start, 0.0);
        if (task->third.data) load_factors(&t, s.factors[2], task->third, start, 0.0);
        double *own = task->by_tile ? task->by_tile + start / TILE * d->width : NULL;
        if (theta || task->third.data) add_dense_totals(&t, s.factors[2], s.product, own);
        add_dense_sums(&t, &s);
        if (d->sparse) add_sparse_sums(&t, &s);
    }
    write_sums(d, &s, task->out);
    return close_tile(&t);
}

/* A block times a vector, from either side, and its rows' quadratic forms. */

/* `theta` for each dense column, and then for each cell of the sparse groups. */
PIECE double *spread_out(Tile *t, const double *theta) {
    const Design *d = t->design;
    double *each = reserve(t, d->dense + d->cells);
    for (Py_ssize_t j = 0; j < d->dense + d->cells; j++) {
        const int32_t column = j < d->dense ? d->denses[j].column : d->columns[j - d->dense];
        each[j] = column < 0 ? 0.0 : theta[column];
    }
    return each;
}

KERNEL void tile_times(Tile *t, const double *each, double *out) {
    const Design *d = t->design;
    for (int i = 0; i < t->padded; i += 4 * LANES) {
        Vector sums[4] = {0};
        for (Py_ssize_t j = 0; j < d->dense; j++) EACH(v, 4) sums[v] += each[j] * AT(t->dense[j] + i + v * LANES);
        EACH(v, 4) AT(out + i + v * LANES) = sums[v];
    }
    for (Py_ssize_t k = 0; k < d->sparse; k++) {
        const double *of_level = each + d->dense + d->sparses[k].start, *values = values_of(t, d->sparses[k].number);
        const uint32_t *codes = codes_of(t, d->sparses[k].category);
        for (int i = 0, rows = t->rows; i < rows; i++) out[i] += of_level[codes[i]] * values[i];
    }
}

KERNEL int block_times(const Design *d, const double *theta, double *out) {
    Tile t;
    if (!open_tile(&t, d, TILE + d->dense + d->cells)) return -1;
    double *eta = reserve(&t, TILE), *each = spread_out(&t, theta);
    for (Py_ssize_t start = 0; start < d->count; start += TILE) {
        load_tile(&t, start, d->count);
        tile_times(&t, each, eta);
        copy(out + start, eta, t.rows);
    }
    return close_tile(&t);
}

/* Adds each dense column times `factors` to its vector of `sums`, and writes it to its column of any `own`. */
PIECE void add_dense_totals(const Tile *t, const double *factors, double *sums, double *own) {
    for (Py_ssize_t j = 0; j < t->design->dense; j++) {
        const double *column = t->dense[j];
        Vector parts[4] = {0};
        for (int i = 0; i < t->padded; i += 4 * LANES)
            EACH(v, 4) parts[v] += AT(factors + i + v * LANES) * AT(column + i + v * LANES);
        const Vector total = (parts[0] + parts[1]) + (parts[2] + parts[3]);
        AT(sums + j * LANES) += total;
        if (own && t->design->denses[j].column >= 0) own[t->design->denses[j].column] = sum_of_lanes((const double *)&total);
    }
}

/* For each run of rows, the sum of each row times its factor. Neighbouring rows add to separate copies of a
   level's sum, so that they need not wait for one another. Whole tiles are taken from any `by_tile`. */
KERNEL int totals(const Design *d, Strided factors, const int64_t *starts, Py_ssize_t runs, const double *by_tile,
                  double *out) {
    enum { COPIES = 4 };
    const Py_ssize_t size = d->dense * LANES + d->cells * COPIES;
    Tile t;
    if (!open_tile(&t, d, TILE + size)) return -1;
    double *own = reserve(&t, TILE), *sums = reserve(&t, size), *cells = sums + d->dense * LANES;
    clear(out, runs * d->width);
    for (Py_ssize_t run = 0; run < runs; run++, out += d->width) {
        const Py_ssize_t stop = run + 1 < runs ? (Py_ssize_t)starts[run + 1] : d->count;
        for (Py_ssize_t start = (Py_ssize_t)starts[run], end; start < stop; start = end) {
            end = start / TILE * TILE + TILE < stop ? start / TILE * TILE + TILE : stop;
            if (by_tile && end - start == TILE) {
                for (Py_ssize_t j = 0; j < d->width; j++) out[j] += by_tile[start / TILE * d->width + j];
                continue;
            }
            load_tile(&t, start, end);
            load_factors(&t, own, factors, start, 1.0);
            add_dense_totals(&t, own, sums, NULL);
            for (Py_ssize_t k = 0; k < d->sparse; k++) {
                const uint32_t *codes = codes_of(&t, d->sparses[k].category);
                const double *values = values_of(&t, d->sparses[k].number);
                double *levels = cells + (Py_ssize_t)d->sparses[k].start * COPIES;
                for (int i = 0, padded = t.padded; i < padded; i += COPIES)
                    EACH(c, COPIES) levels[(size_t)codes[i + c] * COPIES + c] += own[i + c] * values[i + c];
            }
        }
        for (Py_ssize_t j = 0; j < d->dense; j++)
            if (d->denses[j].column >= 0) out[d->denses[j].column] += sum_of_lanes(sums + j * LANES);
        for (Py_ssize_t cell = 0; cell < d->cells; cell++)
            if (d->columns[cell] >= 0) EACH(c, COPIES) out[d->columns[cell]] += cells[cell * COPIES + c];
        clear(sums, size);
    }
    return close_tile(&t);
}

/* What multiplies the product of two columns in a quadratic form. */
PIECE double coefficient(const Design *d, const double *matrix, Py_ssize_t i, Py_ssize_t j) {
    if (i < 0 || j < 0) return 0.0;
    return i == j ? matrix[i * d->width + i] : matrix[i * d->width + j] + matrix[j * d->width + i];
}

/* `lower` holds the lower triangle by bands: for each column up to a band's end, its coefficient with each. */
KERNEL void dense_forms(Tile *t, const double *lower, double *out) {
    enum { RUN = REGISTERS / 8 }; /* Vectors of rows at a time. */
    const Py_ssize_t dense = t->design->dense;
    for (int i = 0; i < t->padded; i += RUN * LANES) {
        const double *next = lower;
        Vector total[RUN] = {0};
        for (Py_ssize_t band = 0; band < dense; band += BAND) {
            Vector sums[BAND][RUN] = {{ZERO}};
            look_ahead(t, RUN * LANES * BAND / 8 + 1);
            for (Py_ssize_t j = 0; j < band; j += BAND, next += BAND * BAND)
                EACH(c, BAND) EACH(v, RUN) {
                    const Vector column = once(t->dense[j + c] + i + v * LANES);
                    EACH(b, BAND) sums[b][v] += next[c * BAND + b] * column;
                }
            EACH(c, BAND) EACH(v, RUN) {
                const Vector column = once(t->dense[band + c] + i + v * LANES);
                EACH(b, BAND) if (b >= c) sums[b][v] += next[c * BAND + b] * column;
                total[v] += sums[c][v] * column;
            }
            next += BAND * BAND;
        }
        EACH(v, RUN) AT(out + i + v * LANES) = total[v];
    }
}

/* `crossed` has `pitch` coefficients for each cell, with the dense columns, and `squared` one with itself. */
KERNEL void add_sparse_forms(const Tile *t, const double *crossed, Py_ssize_t pitch, const double *squared,
                             const double *pairs, double *out) {
    const Design *d = t->design;
    const int padded = t->padded;
    for (Py_ssize_t k = 0; k < d->sparse; k++) {
        const Sparse group = d->sparses[k];
        const uint32_t *codes = codes_of(t, group.category);
        const double *values = values_of(t, group.number), *levels = crossed + group.start * pitch;
        for (int i = 0; i < padded; i += LANES) {
            Vector sum = ZERO, square[LANES];
            for (Py_ssize_t j = 0; j < pitch; j += LANES) {
                EACH(l, LANES) square[l] = AT(levels + codes[i + l] * pitch + j);
                transpose(square);
                EACH(l, LANES) sum += square[l] * AT(t->dense[j + l] + i);
            }
            AT(out + i) += sum * AT(values + i);
        }
        for (int i = 0; group.number >= 0 && i < padded; i++)
            out[i] += squared[group.start + codes[i]] * values[i] * values[i];
        for (Py_ssize_t m = 0; m < k; m++) {
            const Sparse other = d->sparses[m];
            const uint32_t *theirs = codes_of(t, other.category);
            const double *table = pairs + other.start, *factors = values_of(t, other.number);
            for (int i = 0; i < padded; i++)
                out[i] += table[(size_t)codes[i] * group.start + theirs[i]] * (values[i] * factors[i]);
        }
        pairs += (Py_ssize_t)group.levels * group.start;
    }
}

KERNEL int forms(const Design *d, const double *matrix, double *out) {
    const Py_ssize_t pitch = rounded_up(d->dense, LANES), banded = rounded_up(d->dense, BAND);
    Tile t;
    if (!open_tile(&t, d, TILE + d->cells * (pitch + 1) + pair_cells(d) + banded * banded)) return -1;
    double *own = reserve(&t, TILE), *crossed = reserve(&t, d->cells * pitch), *squared = reserve(&t, d->cells);
    double *pairs = reserve(&t, pair_cells(d)), *lower = reserve(&t, banded * banded), *next = pairs;
    for (Py_ssize_t k = 0; k < d->sparse; k++) {
        const Sparse group = d->sparses[k];
        for (Py_ssize_t cell = group.start; cell < group.start + group.levels; cell++) {
            const int32_t column = d->columns[cell];
            for (Py_ssize_t j = 0; j < d->dense; j++)
                crossed[cell * pitch + j] = coefficient(d, matrix, column, d->denses[j].column);
            /* The square of an indicator is its product with the column of ones. */
            *(group.number < 0 ? crossed + cell * pitch : squared + cell) += coefficient(d, matrix, column, column);
            for (Py_ssize_t other = 0; other < group.start; other++)
                *next++ = coefficient(d, matrix, column, d->columns[other]);
        }
    }
    next = lower;
    for (Py_ssize_t band = 0; band < d->dense; band += BAND)
        for (Py_ssize_t j = 0; j < band + BAND; j++)
            for (Py_ssize_t i = band; i < band + BAND; i++, next++)
                if (j <= i && i < d->dense) *next = coefficient(d, matrix, d->denses[i].column, d->denses[j].column);
    for (Py_ssize_t start = 0; start < d->count; start += TILE) {
        load_tile(&t, start, d->count);
        dense_forms(&t, lower, own);
        add_sparse_forms(&t, crossed, pitch, squared, pairs, own);
        copy(out + start, own, t.rows);
    }
    return close_tile(&t);
}

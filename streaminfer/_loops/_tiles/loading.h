/* A kernel's working memory, and the copying of rows into it. */

enum { BAND = 3, LINE = 64 };

typedef struct {
    const Design *design;
    void *memory;
    double *numbers, *ones, *zeros, *spare;
    uint32_t *codes;
    double *dense[MOST_DENSE + BAND + LANES]; /* Each dense column's rows, and then zeros. */
    int rows, padded;                         /* Up to `padded`, rows past `rows` hold any finite values. */
    Py_ssize_t part, part_start;              /* Where the last row came from. */
    /* The next tile's numbers, which are asked for a little at a time while this one is worked on. */
    Py_ssize_t ahead_row, ahead_number, ahead_byte, ahead_bytes;
} Tile;

/* Gives the tile `spare` doubles, all zero, for the kernel's own use. 0 if there is no memory. */
KERNEL int open_tile(Tile *t, const Design *d, Py_ssize_t spare) {
    Py_ssize_t columns = d->numbers + 2 + d->categories;
    for (Py_ssize_t j = 0; j < d->dense; j++) columns += d->denses[j].category >= 0;
    *t = (Tile){.design = d, .memory = PyMem_RawCalloc((size_t)(columns * TILE + spare + LINE), sizeof(double))};
    if (!t->memory) return 0;
    t->numbers = (double *)((char *)t->memory + (LINE - (uintptr_t)t->memory % LINE));
    t->ones = t->numbers + d->numbers * TILE, t->zeros = t->ones + TILE;
    t->codes = (uint32_t *)(t->zeros + TILE), t->spare = t->zeros + (1 + d->categories) * TILE;
    for (int i = 0; i < TILE; i++) t->ones[i] = 1.0;
    for (Py_ssize_t j = 0; j < MOST_DENSE + BAND + LANES; j++) {
        if (j >= d->dense) t->dense[j] = t->zeros;
        else if (d->denses[j].category >= 0) t->dense[j] = t->spare, t->spare += TILE;
        else t->dense[j] = d->denses[j].number < 0 ? t->ones : t->numbers + d->denses[j].number * TILE;
    }
    return 1;
}

PIECE int close_tile(Tile *t) { return PyMem_RawFree(t->memory), 0; }

PIECE double *reserve(Tile *t, Py_ssize_t count) { return (t->spare += count) - count; }

PIECE const double *values_of(const Tile *t, int32_t number) {
    return number < 0 ? t->ones : t->numbers + number * TILE;
}

PIECE const uint32_t *codes_of(const Tile *t, int32_t category) { return t->codes + category * TILE; }

PIECE void copy_numbers(double *to, Strided from, Py_ssize_t first, int count, double shift) {
    int i = 0;
    if (from.step == sizeof(double))
        for (; i + LANES <= count; i += LANES) AT(to + i) = LOOSE(from.data + (first + i) * 8) - shift;
    for (; i < count; i++) to[i] = number_at(from, first + i) - shift;
}

/* `count` rows of `part` from `first` on, to the tile's rows from `place` on. */
PIECE void copy_rows(Tile *t, const Part *part, Py_ssize_t first, int place, int count) {
    const Design *d = t->design;
    const Py_ssize_t numbers = d->numbers;
    const double *shifts = d->shifts;
    double *to = t->numbers + place;
    int done = 0;
    if (LANES > 1 && part->by_rows && numbers >= LANES) {
        const Strided from = part->numbers[0];
        for (; done + LANES <= count; done += LANES)
            for (Py_ssize_t next = 0; next < numbers; next += LANES) {
                /* The last square overlaps the one before it. */
                const Py_ssize_t j = next + LANES <= numbers ? next : numbers - LANES;
                const char *corner = from.data + (first + done) * from.step + j * (Py_ssize_t)sizeof(double);
                Vector square[LANES];
                EACH(l, LANES) square[l] = LOOSE(corner + l * from.step) - AT(shifts + j);
                transpose(square);
                EACH(l, LANES) AT(to + (j + l) * TILE + done) = square[l];
            }
    }
    for (Py_ssize_t j = 0; done < count && j < numbers; j++)
        copy_numbers(to + j * TILE + done, part->numbers[j], first + done, count - done, shifts[j]);
    for (Py_ssize_t k = 0; k < d->categories; k++) {
        const Strided from = part->codes[k];
        uint32_t *codes = t->codes + k * TILE + place;
        if (from.step == sizeof *codes) memcpy(codes, from.data + first * from.step, count * sizeof *codes);
        else for (int i = 0; i < count; i++) codes[i] = code_at(from, first + i);
    }
}

/* Loads the rows from `start` on, up to `stop` or a whole tile. `start` may never go back. */
KERNEL void load_tile(Tile *t, Py_ssize_t start, Py_ssize_t stop) {
    const Design *d = t->design;
    const int rows = t->rows = stop - start < TILE ? (int)(stop - start) : TILE;
    const int padded = t->padded = (int)rounded_up(rows, 4 * LANES);
    for (int place = 0; place < rows;) {
        const Part *part = d->part + t->part;
        const Py_ssize_t first = start + place - t->part_start, left = part->count - first;
        if (left <= 0) {
            t->part_start += part->count, t->part++;
            continue;
        }
        const int count = left < rows - place ? (int)left : rows - place;
        copy_rows(t, part, first, place, count);
        place += count;
        const Py_ssize_t step = d->numbers ? part->numbers[0].step : 0;
        const int whole = left - count >= TILE && step == (part->by_rows ? d->numbers : 1) * 8;
        t->ahead_row = first + count, t->ahead_number = t->ahead_byte = 0, t->ahead_bytes = whole ? TILE * step : 0;
    }
    /* The codes were checked, but they lie in memory that another thread could write to. */
    for (Py_ssize_t k = 0; k < d->sparse; k++) {
        uint32_t *codes = t->codes + d->sparses[k].category * TILE;
        const uint32_t last = (uint32_t)d->sparses[k].levels - 1;
        for (int i = 0; i < TILE; i++) codes[i] = codes[i] < last ? codes[i] : last;
    }
    for (Py_ssize_t j = 0; j < d->dense; j++) {
        const Dense column = d->denses[j];
        if (column.category < 0) continue;
        const uint32_t *codes = codes_of(t, column.category);
        const double *values = values_of(t, column.number);
        double *to = t->dense[j];
        for (int i = 0; i < padded; i++) {
            const double value = values[i];
            to[i] = codes[i] == (uint32_t)column.level ? value : 0.0;
        }
    }
}

/* Asks the memory for some more `lines` of the next tile. */
PIECE void look_ahead(Tile *t, int lines) {
    if (t->ahead_byte >= t->ahead_bytes) return;
    const Part *part = t->design->part + t->part;
    const Strided from = part->numbers[t->ahead_number];
    const char *data = from.data + t->ahead_row * from.step;
    Py_ssize_t byte = t->ahead_byte;
    for (; lines && byte < t->ahead_bytes; lines--, byte += LINE) PREFETCH(data + byte);
    t->ahead_byte = byte;
    if (byte >= t->ahead_bytes && !part->by_rows && t->ahead_number + 1 < t->design->numbers)
        t->ahead_number++, t->ahead_byte = 0;
}

/* The tile's entries of a vector over all rows, or `otherwise` if it is absent; then zeros. */
PIECE void load_factors(const Tile *t, double *to, Strided from, Py_ssize_t start, double otherwise) {
    const int rows = t->rows;
    if (from.data) copy_numbers(to, from, start, rows, 0.0);
    else for (int i = 0; i < rows; i++) to[i] = otherwise;
    clear(to + rows, t->padded - rows);
}

/* The number of entries in a table for each pair of sparse groups, by the levels of both. */
PIECE Py_ssize_t pair_cells(const Design *d) {
    Py_ssize_t cells = 0;
    for (Py_ssize_t k = 0; k < d->sparse; k++) cells += (Py_ssize_t)d->sparses[k].levels * d->sparses[k].start;
    return cells;
}

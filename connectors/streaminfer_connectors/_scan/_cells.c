/* The cells of one column, into its values. */

#include "_scan.h"

INLINE Bytes cell_at(const Scan *scan, Cells cells, size_t i) {
    const int32_t start = cells.around[i * cells.step] + 1;
    const Bytes cell = {scan->data + start, (size_t)(cells.around[i * cells.step + 1] - start)};
    return cell;
}

/* Without the return of a CRLF, which only a row's last cell can end in. */
INLINE Bytes without_return(Bytes cell) {
    cell.size -= cell.size && cell.at[cell.size - 1] == '\r';
    return cell;
}

INLINE Bytes without_quotes(Bytes cell) {
    if (cell.size && cell.at[0] == '"') cell.at++, cell.size -= 2;
    return cell;
}

static int set_gap(const Scan *scan, Column *column, size_t row, size_t spelling) {
    if (!column->gaps && !(column->gaps = calloc(scan->most_rows, 1))) return 0;
    column->gaps[row] = (byte)spelling;
    return 1;
}

INLINE int json_gap(Bytes cell) { return !cell.size ? JSON_ABSENT : cell.at[0] == 'n' ? JSON_NULL : 0; }

/* Numbers */

static size_t csv_gap(const Scan *scan, Bytes cell) {
    for (size_t i = 0; i < scan->null_count; i++)
        if (scan->nulls[i].size == cell.size && !memcmp(scan->nulls[i].at, cell.at, cell.size)) return i + 1;
    return 0;
}

INLINE int any_number(const Scan *scan, Column *column, size_t row, Bytes cell, byte mark) {
    double *value = (double *)column->values + row;
    if (!scan->is_json) cell = without_quotes(without_return(cell));
    if (!scan->nulls_first && read_number(cell.at, cell.at + cell.size, scan->limit, mark, value)) return 1;
    const size_t gap = scan->is_json ? (size_t)json_gap(cell) : csv_gap(scan, cell);
    *value = 0;
    if (gap) return set_gap(scan, column, row, gap);
    while (cell.size && cell.at[0] == ' ') cell.at++, cell.size--;
    while (cell.size && cell.at[cell.size - 1] == ' ') cell.size--;
    return read_number(cell.at, cell.at + cell.size, scan->limit, mark, value);
}

static int add_numbers(const Scan *scan, Column *column, Cells cells) {
    const byte mark = column->kind == WHOLE ? 0 : scan->mark;
    for (size_t row = scan->rows, end = row + cells.count; row < end; row += cells.count) {
        /* The short way looks back from a cell's end, so the first rows of a chunk do without it. */
        const size_t most = row < 16 ? 16 - row : 64;
        cells.count = end - row < most ? end - row : most;
        uint64_t left = UINT64_MAX >> (64 - cells.count);
        if (row >= 16 && !scan->nulls_first)
            left = kernels->short_numbers(scan->data, cells, mark, (double *)column->values + row);
        for (; left; left &= left - 1) {
            const size_t i = (size_t)lowest_bit(left);
            if (!any_number(scan, column, row + i, cell_at(scan, cells, i), mark)) return 0;
        }
        if (row + cells.count < end) cells.around += cells.count * cells.step;
    }
    return 1;
}

/* Text */

static int grow(void **memory, size_t *room, size_t needed) {
    void *larger = realloc(*memory, 2 * needed + 64);
    if (!larger) return 0;
    *memory = larger, *room = 2 * needed + 64;
    return 1;
}

static byte *put_letter(byte *out, uint32_t letter) {
    static const byte FIRST[] = {0, 0xc0, 0xe0, 0xf0};
    int more = (letter >= 0x80) + (letter >= 0x800) + (letter >= 0x10000);
    *out++ = (byte)(FIRST[more] | letter >> 6 * more);
    while (more--) *out++ = (byte)(0x80 | (letter >> 6 * more & 0x3f));
    return out;
}

/* Appends a cell to the column's text, with its escapes or doubled quotes undone. */
static int add_text(const Scan *scan, Column *column, Bytes cell) {
    const size_t text = column->text_size + cell.size + 1, offsets = (column->texts + 2) * sizeof(int32_t);
    void *memory = column->text;
    if (text > column->text_room && !grow(&memory, &column->text_room, text)) return 0;
    column->text = memory, memory = column->offsets;
    if (offsets > column->offsets_room && !grow(&memory, &column->offsets_room, offsets)) return 0;
    column->offsets = memory;
    byte *out = column->text + column->text_size;
    for (const byte *at = cell.at, *end = at + cell.size; at < end;) {
        const byte *escape = memchr(at, scan->is_json ? '\\' : '"', (size_t)(end - at));
        const size_t plain = (size_t)((escape ? escape : end) - at);
        memcpy(out, at, plain);
        out += plain;
        if (!escape) break;
        uint32_t letter = '"';
        at = scan->is_json ? json_escape(escape, end, &letter) : escape + 2;
        out = put_letter(out, letter);
    }
    column->offsets[0] = 0;
    column->text_size = (size_t)(out - column->text);
    column->offsets[++column->texts] = (int32_t)column->text_size;
    return 1;
}

/* Levels. A table finds a cell's code from its bytes as they are written. */

INLINE uint64_t mixed(uint64_t key) { return (key ^ key >> 32) * UINT64_C(0x9e3779b97f4a7c15); }

/* Up to eight bytes are their own key. */
INLINE uint64_t key_of(Bytes cell, const byte *limit) {
    if (cell.size <= 8) return word_before(cell.at, limit) << (32 - 4 * cell.size) << (32 - 4 * cell.size);
    uint64_t key = word_at(cell.at + cell.size - 8);
    for (size_t i = 0; i + 8 < cell.size; i += 8) key = mixed(key) + word_at(cell.at + i);
    return key;
}

static int widen(Column *column) {
    const int bits = column->slots ? column->slot_bits + 2 : 10;
    const size_t last = ((size_t)1 << bits) - 1;
    Slot *slots = calloc(last + 1, sizeof *slots);
    if (!slots) return 0;
    for (size_t i = 0; column->slots && i >> column->slot_bits == 0; i++) {
        if (!column->slots[i].code) continue;
        size_t place = (size_t)(mixed(column->slots[i].key) >> (64 - bits));
        while (slots[place].code) place = (place + 1) & last;
        slots[place] = column->slots[i];
    }
    free(column->slots);
    column->slots = slots, column->slot_bits = bits;
    return 1;
}

INLINE int add_level(const Scan *scan, Column *column, size_t row, Bytes cell) {
    enum { MOST_PROBES = 200 };
    const uint64_t key = key_of(cell, scan->limit);
    size_t place = (size_t)(mixed(key) >> (64 - column->slot_bits));
    for (int probes = 0; probes < MOST_PROBES; probes++) {
        Slot *slot = column->slots + place;
        if (!slot->code) {
            if (!add_text(scan, column, cell)) return 0;
            const Slot fresh = {key, (uint32_t)cell.size, (uint32_t)column->texts, (uint32_t)(cell.at - scan->data)};
            *slot = fresh;
            ((int32_t *)column->values)[row] = (int32_t)column->texts - 1;
            return 2 * column->texts >> column->slot_bits == 0 || widen(column);
        }
        if (slot->key == key && slot->size == cell.size &&
            (cell.size <= 8 || !memcmp(scan->data + slot->start, cell.at, cell.size))) {
            ((int32_t *)column->values)[row] = (int32_t)slot->code - 1;
            return 1;
        }
        place = (place + 1) & (((size_t)1 << column->slot_bits) - 1);
    }
    return 0;
}

/* Whether a JSON value is an integer that prints as it is written. */
static int is_integer(const Scan *scan, Bytes cell) {
    double value;
    return read_number(cell.at, cell.at + cell.size, scan->limit, 0, &value) && (value != 0 || cell.size == 1);
}

static int add_texts(const Scan *scan, Column *column, Cells cells) {
    if (column->kind == LEVELS && !column->slots && !widen(column)) return 0;
    for (size_t i = 0, row = scan->rows; i < cells.count; i++, row++) {
        Bytes cell = cell_at(scan, cells, i);
        if (!scan->is_json) cell = without_return(cell);
        else if (json_gap(cell)) {
            if (!set_gap(scan, column, row, (size_t)json_gap(cell))) return 0;
            cell.size = 0;
            if (column->kind == LEVELS) {
                ((int32_t *)column->values)[row] = 0;
                continue;
            }
        } else if (column->unquoted ? !is_integer(scan, cell) : cell.at[0] != '"') return 0;
        cell = without_quotes(cell);
        if (!(column->kind == LEVELS ? add_level(scan, column, row, cell) : add_text(scan, column, cell))) return 0;
    }
    return 1;
}

static int add_flags(const Scan *scan, Column *column, Cells cells) {
    for (size_t i = 0, row = scan->rows; i < cells.count; i++, row++) {
        const Bytes cell = cell_at(scan, cells, i);
        const int gap = json_gap(cell);
        if (gap ? !set_gap(scan, column, row, (size_t)gap) : cell.at[0] != 't' && cell.at[0] != 'f') return 0;
        ((byte *)column->values)[row] = !gap && cell.at[0] == 't';
    }
    return 1;
}

int add_cells(Scan *scan, Column *column, Cells cells) {
    if (column->kind == FLAG) return scan->is_json && add_flags(scan, column, cells);
    if (column->kind == TEXT || column->kind == LEVELS) return add_texts(scan, column, cells);
    return add_numbers(scan, column, cells);
}

void free_column(Column *column) {
    free(column->gaps), free(column->text), free(column->offsets), free(column->slots);
}

/* Where the values of JSON Lines are. It is plain if each line is one object in strict JSON, with no blank before
   or after it, no escape in its own keys, and no wanted key twice.

   A function that passes over something gives its end, or NULL if it is not plain. */

#include "_scan.h"

enum { ROWS = 64, LONGEST_NUMBER = 100 };

/* What stood at one place of the last line: the text from the end of a value to the start of the next, and the
   column that it named. Most lines repeat it, and then it needs no parsing. */
typedef struct {
    Bytes text;
    Column *column;
} Key;

INLINE byte next(const byte *at, const byte *limit) { return at < limit ? *at : 0; }

INLINE const byte *past_blanks(const byte *at, const byte *limit) {
    while (at < limit && (*at == ' ' || *at == '\t')) at++;
    return at;
}

static const byte *past_hex(const byte *at, const byte *limit, uint32_t *unit) {
    if (limit - at < 6 || at[0] != '\\' || at[1] != 'u') return NULL;
    *unit = 0;
    for (int i = 2; i < 6; i++) {
        const uint32_t digit = (uint32_t)at[i] - '0', letter = ((uint32_t)at[i] | 0x20) - 'a';
        if (digit > 9 && letter > 5) return NULL;
        *unit = *unit << 4 | (digit > 9 ? letter + 10 : digit);
    }
    return at + 6;
}

const byte *json_escape(const byte *at, const byte *limit, uint32_t *letter) {
    static const char WRITTEN[] = "\"\\/bfnrt", MEANT[] = "\"\\/\b\f\n\r\t";
    const char *known = memchr(WRITTEN, next(at + 1, limit), 8);
    if (known) {
        *letter = (byte)MEANT[known - WRITTEN];
        return at + 2;
    }
    if (!(at = past_hex(at, limit, letter)) || *letter >> 11 != 0xd800 >> 11) return at;
    uint32_t second;
    if (*letter >= 0xdc00 || !(at = past_hex(at, limit, &second)) || second >> 10 != 0xdc00 >> 10) return NULL;
    *letter = 0x10000 + ((*letter & 0x3ff) << 10 | (second & 0x3ff));
    return at;
}

INLINE const byte *past_string(const byte *at, const byte *limit) {
    for (at++;;) {
        /* The lowest bit that is set marks the first quote, backslash or control character. */
        const uint64_t word = word_before(at, limit);
        const uint64_t stops = (((word ^ EACH('"')) - EACH(1)) | ((word ^ EACH('\\')) - EACH(1)) | (word - EACH(' '))) &
                               ~word & EACH(0x80);
        if (!stops) {
            at += 8;
            continue;
        }
        at += lowest_bit(stops) >> 3;
        if (next(at, limit) == '"') return at + 1;
        uint32_t letter;
        if (next(at, limit) != '\\' || !(at = json_escape(at, limit, &letter))) return NULL;
    }
}

INLINE const byte *past_digits(const byte *at, const byte *limit) {
    uint64_t others;
    while (!(others = not_digits(word_before(at, limit) ^ EACH('0')))) at += 8;
    return at + (lowest_bit(others) >> 3);
}

/* Parsers differ on numbers that may be past a double's range, so those are not plain. */
INLINE const byte *past_number(const byte *at, const byte *limit) {
    const byte *first = at + (*at == '-');
    at = past_digits(first, limit);
    if (at == first || ((*first == '0') & (at - first > 1))) return NULL;
    if (next(at, limit) == '.') {
        const byte *fraction = at + 1;
        if ((at = past_digits(fraction, limit)) == fraction) return NULL;
    }
    if ((next(at, limit) | 0x20) == 'e') {
        const byte sign = next(++at, limit), *exponent = at + (sign == '-' || sign == '+');
        at = past_digits(exponent, limit);
        if (at == exponent || at - exponent > 2 + (sign == '-')) return NULL;
    }
    return at - first > LONGEST_NUMBER ? NULL : at;
}

INLINE const byte *past_word(const byte *at, const byte *limit, const char *word, ptrdiff_t size) {
    return limit - at >= size && !memcmp(at, word, (size_t)size) ? at + size : NULL;
}

static const byte *past_nested(const byte *at, const byte *limit, int depth);

/* `depth` is how many brackets may still open. */
INLINE const byte *past_value(const byte *at, const byte *limit, int depth) {
    const byte first = next(at, limit);
    if ((byte)(first - '-') <= '9' - '-') return past_number(at, limit);
    if (first == '"') return past_string(at, limit);
    if (first == 'n') return past_word(at, limit, "null", 4);
    if (first == 't') return past_word(at, limit, "true", 4);
    if (first == 'f') return past_word(at, limit, "false", 5);
    return (first == '{' || first == '[') && depth > 0 ? past_nested(at, limit, depth - 1) : NULL;
}

/* Passes over a key, its colon and the blanks around them. */
static const byte *past_key(const byte *at, const byte *limit, Bytes *name) {
    const byte *open = past_blanks(at, limit);
    if (next(open, limit) != '"' || !(at = past_string(open, limit))) return NULL;
    name->at = open + 1, name->size = (size_t)(at - open - 2);
    at = past_blanks(at, limit);
    return next(at, limit) == ':' ? past_blanks(at + 1, limit) : NULL;
}

static const byte *past_nested(const byte *at, const byte *limit, int depth) {
    const byte close = *at == '{' ? '}' : ']';
    at = past_blanks(at + 1, limit);
    if (next(at, limit) == close) return at + 1;
    for (Bytes name;; at = past_blanks(at + 1, limit)) {
        if (close == '}' && !(at = past_key(at, limit, &name))) return NULL;
        if (!(at = past_value(at, limit, depth))) return NULL;
        at = past_blanks(at, limit);
        if (next(at, limit) != ',') return next(at, limit) == close ? at + 1 : NULL;
    }
}

INLINE int repeats(const byte *at, const byte *limit, Bytes text) {
    if (!text.size || (size_t)(limit - at) < text.size + 8) return 0;
    size_t i = 0;
    for (; i + 8 < text.size; i += 8)
        if (word_at(at + i) != word_at(text.at + i)) return 0;
    return !((word_at(at + i) ^ word_at(text.at + i)) << (64 - 8 * (text.size - i)));
}

/* Reads the `key` that begins at `start` and has its brace or comma just before `at`. */
static int read_key(const Scan *scan, const byte *start, const byte *at, int other_keys, Key *key) {
    Bytes name;
    if (!(at = past_key(at, scan->limit, &name)) || memchr(name.at, '\\', name.size)) return 0;
    key->text.at = start, key->text.size = (size_t)(at - start);
    for (key->column = scan->columns; key->column < scan->columns + scan->count; key->column++)
        if (key->column->name.size == name.size && !memcmp(key->column->name.at, name.at, name.size)) return 1;
    key->column = NULL;
    return other_keys;
}

typedef struct {
    size_t longest_line, places;
    int deepest, other_keys;
    Key *keys;
} Reader;

/* Passes over a line, and notes the offsets around column `c`'s value in `spans[2 * c]` and the next. */
INLINE const byte *past_line(const Scan *scan, const Reader *reader, const byte *at, int32_t *spans) {
    const byte *line = at, *limit = scan->limit;
    if (*at != '{') return NULL;
    for (size_t place = 0;; place++) {
        /* Keys past the last place share it. */
        Key *key = reader->keys + (place < reader->places ? place : reader->places - 1);
        if (!repeats(at, limit, key->text)) {
            const byte *mark = past_blanks(place ? at : at + 1, limit);
            if (next(mark, limit) == '}') {
                at = mark + 1;
                break;
            }
            if (place && next(mark++, limit) != ',') return NULL;
            if (!read_key(scan, at, mark, reader->other_keys, key)) return NULL;
        }
        const byte *value = past_blanks(at + key->text.size, limit);
        if (!(at = past_value(value, limit, reader->deepest - 1))) return NULL;
        if (key->column) {
            int32_t *span = spans + 2 * (key->column - scan->columns);
            if (span[1] - span[0] != 1) return NULL;
            span[0] = (int32_t)(value - scan->data) - 1, span[1] = (int32_t)(at - scan->data);
        }
    }
    at += next(at, limit) == '\r';
    if (at < limit && *at++ != '\n') return NULL;
    return (size_t)(at - line) > reader->longest_line ? NULL : at;
}

int scan_json(Scan *scan, size_t longest_line, int deepest, int other_keys) {
    const size_t step = 2 * scan->count, places = scan->count + 1024;
    const Reader reader = {longest_line, places, deepest, other_keys, calloc(places, sizeof(Key))};
    int32_t *spans = malloc(ROWS * step * sizeof *spans);
    const int32_t size = (int32_t)(scan->limit - scan->data);
    const byte *at = spans && reader.keys ? scan->data : NULL;
    while (at && at < scan->limit) {
        /* An absent value is an empty cell at the chunk's end. */
        for (size_t i = 0; i < ROWS * step; i += 2) spans[i] = size - 1, spans[i + 1] = size;
        size_t rows = 0;
        while (at && at < scan->limit && rows < ROWS) at = past_line(scan, &reader, at, spans + step * rows++);
        if (scan->rows + rows > scan->most_rows) at = NULL;
        for (size_t c = 0; at && c < scan->count; c++) {
            const Cells cells = {spans + 2 * c, step, rows};
            if (!add_cells(scan, scan->columns + c, cells)) at = NULL;
        }
        scan->rows += rows;
    }
    free(spans), free(reader.keys);
    return at != NULL;
}

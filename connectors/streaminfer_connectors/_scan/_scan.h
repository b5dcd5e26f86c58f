/* The scanner reads a chunk of plain CSV or JSON Lines into columns, and gives up at anything else.

   A format's file finds where the cells are, a few hundred rows at a time. `_cells.c` then reads them column by
   column, so that the processor meets the same kind of cell many times in a row. Only `_module.c` knows Python. */

#ifndef SCAN_H
#define SCAN_H

#include <float.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if (defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__) || FLT_EVAL_METHOD == 2
#error "The scanner needs little-endian words and doubles that are rounded once. pyarrow's parsers serve instead."
#endif

typedef uint8_t byte;

#define EACH(code) (UINT64_C(0x0101010101010101) * (code))

#ifdef _MSC_VER
#include <intrin.h>
#define INLINE static __forceinline
INLINE int lowest_bit(uint64_t word) {
    unsigned long place;
    _BitScanForward64(&place, word);
    return (int)place;
}
INLINE int highest_bit(uint64_t word) {
    unsigned long place;
    _BitScanReverse64(&place, word);
    return (int)place;
}
#else
#define INLINE static inline __attribute__((always_inline))
INLINE int lowest_bit(uint64_t word) { return __builtin_ctzll(word); }
INLINE int highest_bit(uint64_t word) { return 63 - __builtin_clzll(word); }
#endif

INLINE uint64_t word_at(const byte *at) {
    uint64_t word;
    memcpy(&word, at, 8);
    return word;
}

/* The eight bytes from `at` on, with zeros for those from `limit` on. */
INLINE uint64_t word_before(const byte *at, const byte *limit) {
    if (limit - at >= 8) return word_at(at);
    uint64_t word = 0;
    for (int i = 0; i < limit - at; i++) word |= (uint64_t)at[i] << 8 * i;
    return word;
}

/* Given bytes less '0', the top bit of each that was no digit. A byte after one past ASCII may be marked too. */
INLINE uint64_t not_digits(uint64_t word) { return ((word + EACH(0x76)) | word) & EACH(0x80); }

/* The kinds of column. A WHOLE one is stored as a NUMBER is. */
enum { NUMBER = 'f', WHOLE = 'w', FLAG = 'b', TEXT = 's', LEVELS = 'd' };

typedef struct {
    const byte *at;
    size_t size;
} Bytes;

typedef struct {
    uint64_t key;
    uint32_t size, code, start; /* Codes count from 1 here, so that 0 is a free slot. */
} Slot;

typedef struct {
    int kind;
    size_t index;  /* CSV: its place in a row. */
    Bytes name;    /* JSON: its key. */
    int unquoted;  /* JSON: its text comes as integers. */
    void *values;  /* For each row: a double, a byte for a FLAG, or an int32_t code. Nothing for TEXT. */
    byte *gaps;    /* For each row: 0, or which spelling of a missing value it has, from 1. NULL if all are 0. */
    /* The cells of TEXT or the names of LEVELS, end to end, and the offset of each. */
    byte *text;
    int32_t *offsets;
    size_t texts, text_size, text_room, offsets_room;
    Slot *slots;
    int slot_bits;
} Column;

typedef struct {
    const byte *data, *limit;
    size_t rows, most_rows;
    Column *columns;
    size_t count;
    int is_json;
    byte mark;
    /* CSV: the spellings of a missing number, and whether one of them may look like a number. */
    const Bytes *nulls;
    size_t null_count;
    int nulls_first;
} Scan;

/* Cell `i` lies between the offset `around[i * step]` and the next in memory, and includes neither. In JSON an
   empty one is absent. */
typedef struct {
    const int32_t *around;
    size_t step, count;
} Cells;

enum { JSON_NULL = 1, JSON_ABSENT = 2 };

#if defined(__GNUC__) && !defined(_WIN32)
#pragma GCC visibility push(hidden)
#endif

/* Functions that give an int give 0 if the text is not plain, or if memory has run out. */
int scan_csv(Scan *scan, byte delimiter, size_t width);
int scan_json(Scan *scan, size_t longest_line, int deepest, int other_keys);
int add_cells(Scan *scan, Column *column, Cells cells);
void free_column(Column *column);
const byte *json_escape(const byte *at, const byte *limit, uint32_t *letter);

void prepare_numbers(void);
int read_number(const byte *at, const byte *end, const byte *limit, byte mark, double *value);

/* What the search for a CSV chunk's separators carries from one block of 64 bytes to the next. */
typedef struct {
    uint64_t in_quotes, after_edge, after_closing, after_return, faults;
    size_t rows;
} Carry;

/* The loops that exist once for each set of vector instructions. A block is 64 bytes. */
typedef struct {
    const char *name;
    /* Writes the offsets, from `base` on, of the delimiters and line feeds outside quotes, and gives their end.
       It may spoil 64 more. */
    int32_t *(*separators)(const byte *at, size_t blocks, int32_t base, byte delimiter, Carry *carry, int32_t *out);
    /* Reads from 1 to 64 cells that each end 16 or more bytes into `data`, and gives a bit for each that is left to
       `read_number`. */
    uint64_t (*short_numbers)(const byte *data, Cells cells, byte mark, double *values);
    /* Counts the line ends, and says whether all is ASCII. */
    size_t (*line_ends)(const byte *at, size_t size, int *is_ascii);
    int (*contains)(const byte *at, size_t size, Bytes word);
    /* NULL where zlib's is as good. */
    uint32_t (*crc32)(const byte *at, size_t size, uint32_t crc);
} Kernels;

extern const Kernels *kernels;
/* The sets that this processor has, from the plainest at 0 on; NULL past the last. */
const Kernels *kernels_at(int level);

#if defined(__GNUC__) && !defined(_WIN32)
#pragma GCC visibility pop
#endif

#endif

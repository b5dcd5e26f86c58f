/* Where the cells of CSV are. It is plain if every row has `width` cells, every line ends in LF or CRLF, and every
   quote opens a cell, closes it or is doubled within it. */

#include "_scan.h"

/* So many blocks and their offsets stay in the processor's first cache while the columns are read. */
enum { BLOCKS = 256 };

/* Reads the whole rows among the offsets from `found` to `end`, where `found[-1]` is the line end before them.
   Moves the others to the front and gives their end, or NULL. */
static int32_t *take_rows(Scan *scan, int32_t *found, int32_t *end, size_t width, const Carry *carry) {
    const size_t rows = (size_t)(end - found) / width, size = (size_t)(scan->limit - scan->data);
    if (carry->faults || scan->rows + rows != carry->rows || carry->rows > scan->most_rows) return NULL;
    if (!rows) return end;
    for (const int32_t *last = found + width - 1; last < end; last += width) {
        if ((size_t)*last < size && scan->data[*last] != '\n') return NULL;
        const int32_t length = *last - last[-1] - 1;
        if (width == 1 && (!length || (length == 1 && scan->data[*last - 1] == '\r'))) return NULL;
        if ((size_t)(end - last) <= width) break;
    }
    for (Column *column = scan->columns; column < scan->columns + scan->count; column++) {
        const Cells cells = {found + column->index - 1, width, rows};
        if (!add_cells(scan, column, cells)) return NULL;
    }
    scan->rows += rows;
    end -= rows * width;
    memmove(found - 1, found - 1 + rows * width, (size_t)(end - found + 1) * sizeof *found);
    return end;
}

int scan_csv(Scan *scan, byte delimiter, size_t width) {
    const size_t size = (size_t)(scan->limit - scan->data);
    if (!size || (size >= 3 && !memcmp(scan->data, "\xef\xbb\xbf", 3))) return 0;
    for (size_t i = 0; i < scan->null_count; i++)
        scan->nulls_first |= scan->nulls[i].size && strchr("0123456789-.,", scan->nulls[i].at[0]);
    /* A wide file's rows are taken at least 16 at a time, if its cells are short. */
    const size_t stride = BLOCKS + 2 * width;
    int32_t *memory = malloc((1 + width + 64 * (stride + 1)) * sizeof *memory);
    if (!memory) return 0;
    int32_t *found = memory + 1, *end = found;
    found[-1] = -1;
    Carry carry = {0};
    carry.after_edge = 1;
    size_t done = 0;
    while (end && size - done >= 64) {
        const size_t blocks = (size - done) / 64 < stride ? (size - done) / 64 : stride;
        end = kernels->separators(scan->data + done, blocks, (int32_t)done, delimiter, &carry, end);
        end = take_rows(scan, found, end, width, &carry);
        done += 64 * blocks;
    }
    if (end) {
        byte tail[64] = {0};
        memcpy(tail, scan->data + done, size - done);
        if (scan->limit[-1] != '\n') tail[size - done] = '\n';
        end = kernels->separators(tail, 1, (int32_t)done, delimiter, &carry, end);
        end = take_rows(scan, found, end, width, &carry);
    }
    const int is_plain = end == found && !carry.in_quotes;
    free(memory);
    return is_plain;
}

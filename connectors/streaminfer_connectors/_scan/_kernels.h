/* The loops over blocks of 64 bytes. `_vectors.c` includes this once for each set of instructions, which gives:

     NAMED(name), TARGET   the set's name for a function, and its attributes
     equal, past_ascii     a bit for each byte of a block
     ones                  the number of bits that are set
     places                the offsets of the bits that are set */

TARGET static int32_t *NAMED(separators)(const byte *at, size_t blocks, int32_t base, byte delimiter, Carry *carry,
                                         int32_t *out) {
    Carry last = *carry;
    for (; blocks; blocks--, at += 64, base += 64) {
        uint64_t feeds = NAMED(equal)(at, '\n'), returns = NAMED(equal)(at, '\r');
        uint64_t found = NAMED(equal)(at, delimiter) | feeds;
        const uint64_t quotes = NAMED(equal)(at, '"'), edges = found | quotes;
        if (quotes | last.in_quotes | last.after_closing) {
            uint64_t inside = quotes;
            inside ^= inside << 1, inside ^= inside << 2, inside ^= inside << 4;
            inside ^= inside << 8, inside ^= inside << 16, inside ^= inside << 32;
            inside ^= last.in_quotes;
            /* A quote opens a cell and closes it, or stands beside another. */
            const uint64_t closing = quotes & ~inside;
            last.faults |= quotes & inside & ~(edges << 1 | last.after_edge);
            last.faults |= (closing << 1 | last.after_closing) & ~(edges | returns);
            last.after_closing = closing >> 63;
            last.in_quotes = 0 - (inside >> 63);
            found &= ~inside, feeds &= ~inside, returns &= ~inside;
        }
        last.faults |= (returns << 1 | last.after_return) & ~feeds;
        last.after_return = returns >> 63;
        last.after_edge = edges >> 63;
        last.rows += NAMED(ones)(feeds);
        NAMED(places)(found, base, out);
        out += NAMED(ones)(found);
    }
    *carry = last;
    return out;
}

TARGET static size_t NAMED(line_ends)(const byte *at, size_t size, int *is_ascii) {
    size_t count = 0;
    uint64_t others = 0, after_return = 0;
    for (; size >= 64; size -= 64, at += 64) {
        const uint64_t returns = NAMED(equal)(at, '\r');
        count += NAMED(ones)(returns | (NAMED(equal)(at, '\n') & ~(returns << 1 | after_return)));
        after_return = returns >> 63;
        others |= NAMED(past_ascii)(at);
    }
    for (; size; size--, at++) {
        count += *at == '\r' || (*at == '\n' && !after_return);
        after_return = *at == '\r';
        others |= *at >> 7;
    }
    *is_ascii = !others;
    return count;
}

TARGET static int NAMED(contains)(const byte *at, size_t size, Bytes word) {
    if (!word.size) return 1;
    const size_t last = word.size - 1;
    const byte first = word.at[0], middle = word.at[last / 2], final = word.at[last];
    for (; size >= 64 + last; size -= 64, at += 64) {
        uint64_t likely = NAMED(equal)(at, first) & NAMED(equal)(at + last, final);
        if (likely) likely &= NAMED(equal)(at + last / 2, middle);
        for (; likely; likely &= likely - 1)
            if (!memcmp(at + lowest_bit(likely), word.at, word.size)) return 1;
    }
    for (; size > last; size--, at++)
        if (!memcmp(at, word.at, word.size)) return 1;
    return 0;
}

#undef NAMED
#undef TARGET

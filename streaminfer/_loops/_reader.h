/* The steps of a plan, which `_reader.py` documents. */

#ifndef STREAMINFER_READER_H
#define STREAMINFER_READER_H

#include "_steps.h"
#include <stdint.h>

typedef enum {
    /* Those that read a value. */
    READ_NUMBER, READ_WRITTEN, READ_LEVEL, READ_TIME, READ_FLOAT, READ_ID, READ_INTEGER,
    CONSTANT,
    /* Arithmetic that is exact, and so the same as NumPy's. */
    PLUS, MINUS, TIMES, OVER, BELOW, AT_MOST, ABOVE, AT_LEAST, EQUAL, UNEQUAL, BOTH, EITHER, WHERE, CLIP,
    ANY_OTHER
} Action;

typedef union {
    double real;
    uint64_t whole;
} Slot;

typedef void (*UfuncLoop)(char **data, const Py_ssize_t *count, const Py_ssize_t *strides, void *own);

/* Its objects are borrowed from the plan, which is all tuples. */
typedef struct {
    Action action;
    int bounded;
    Py_ssize_t place;
    double low, high, constant;
    PyObject *function, *detail, *absent;
    PyObject *texts; /* Of a level, the codes by text. It is the step's own, or NULL. */
    UfuncLoop loop; /* NumPy's own, on doubles; or NULL. */
    void *loop_data;
} Step;

/* FAILED may or may not come with an error. */
typedef enum { DONE, MISSING, FAILED } Outcome;

/* In _values.c. Either may run any Python code. `scalars` is the plan's. */
Outcome read_value(const Step *step, PyObject *scalars, PyObject *value, Slot *out);
Outcome compute(const Step *step, Slot *arguments); /* The result takes the place of the first. */
void find_loop(Step *step);
int import_dates(void);

#endif

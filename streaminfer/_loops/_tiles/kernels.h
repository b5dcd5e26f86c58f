/* All the kernels, for the instruction set that LANES, TARGET and NAME describe. */

#include "vectors.h"

#include "loading.h"

#include "products.h"
#include "step.h"
#include "sums.h"

#define KERNELS {NAME, LANES == 1 ? 12 : LANES == 2 ? 24 : LANES == 4 ? 48 : 64, sums, block_times, totals, forms, invert, draw}

/* The kernels for any processor. Pairs of doubles are what both SSE2 and ARM's NEON hold. */

#include "tiles.h"

#ifdef HAS_VECTORS
#define LANES 2
#else
#define LANES 1
#endif
#define TARGET
#define NAME "portable"
#include "kernels.h"

const Kernels portable_kernels = KERNELS;

/* The kernels for processors with AVX2. */

#include "tiles.h"

#ifdef HAS_X86_VECTORS
#define LANES 4
#define TARGET __attribute__((target("avx2,fma")))
#define NAME "avx2"
#include "kernels.h"

const Kernels avx2_kernels = KERNELS;
#endif

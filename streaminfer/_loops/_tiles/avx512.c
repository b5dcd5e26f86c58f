/* The kernels for processors with AVX-512. */

#include "tiles.h"

#ifdef HAS_X86_VECTORS
#define LANES 8
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl,avx2,fma")))
#define NAME "avx512"
#include "kernels.h"

const Kernels avx512_kernels = KERNELS;
#endif

/* The vector width of the C kernels. They keep sums in registers, which Fortran cannot ask for. */
#ifdef __AVX512F__
#define VECTOR_BYTES 64
#else
#define VECTOR_BYTES 32
#endif

/* A portable build picks its instructions when it is loaded. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__FMA__)
#define CLONED __attribute__((target_clones("fma", "default")))
#else
#define CLONED
#endif

#define INLINED static inline __attribute__((always_inline))

#ifdef PK_SINGLE
typedef float real;
#else
typedef double real;
#endif

typedef real reals __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));
typedef double doubles __attribute__((vector_size(VECTOR_BYTES), aligned(8), may_alias));
enum { LANES = VECTOR_BYTES / sizeof(double) };

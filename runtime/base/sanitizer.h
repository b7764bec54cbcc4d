/* What differs in a build with AddressSanitizer. */
#ifndef TD_BASE_SANITIZER_H
#define TD_BASE_SANITIZER_H

#ifdef __SANITIZE_ADDRESS__
#define TD_ADDRESS_SANITIZER
#elif defined __has_feature
#if __has_feature(address_sanitizer)
#define TD_ADDRESS_SANITIZER
#endif
#endif

/* Unrolling is what keeps small arrays of vectors in registers. Sanitizers keep them in memory
 * anyway, and take minutes over the unrolled code. */
#ifdef TD_ADDRESS_SANITIZER
#include <sanitizer/asan_interface.h>
#define TD_INLINE static inline
#define TD_UNROLLED
#else
#define TD_INLINE static inline __attribute__((always_inline))
#define TD_UNROLLED _Pragma("GCC unroll 16")
#define ASAN_POISON_MEMORY_REGION(start, size) ((void)(start), (void)(size))
#define ASAN_UNPOISON_MEMORY_REGION(start, size) ((void)(start), (void)(size))
#endif

#endif

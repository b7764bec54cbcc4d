/* The memory that a kernel's array register names, and reading and writing its elements. */
#ifndef TD_VM_ARRAY_H
#define TD_VM_ARRAY_H

#include "runtime/vm/value.h"

/* Every index within the sizes gives an element that is there, aligned to its size. */
typedef struct td_kernel_array {
    char *data; /* the element whose indices are all 0 */
    td_dtype dtype;
    struct {
        int64_t size, stride; /* the stride is in bytes */
    } axes[TD_MAX_RANK];
} td_kernel_array;

/* Kernels may race, and arrays of different types may overlap. Neither is left undefined. */
typedef uint16_t __attribute__((may_alias)) td_any16;
typedef uint32_t __attribute__((may_alias)) td_any32;
typedef uint64_t __attribute__((may_alias)) td_any64;
#define TD_PEEK(type, place) __atomic_load_n((const type *)(place), __ATOMIC_RELAXED)
#define TD_POKE(type, place, bits) __atomic_store_n((type *)(place), (type)(bits), __ATOMIC_RELAXED)

typedef union td_single {
    uint32_t bits;
    float value;
} td_single;

static inline double td_round_single(double value) {
    return (float)value;
}

/* A float64 is not rounded to the kernel's precision. */
__attribute__((always_inline)) static inline td_value td_element_read(td_dtype dtype,
                                                                      const void *place) {
    if (dtype == TD_FLOAT32)
        return (td_value){.f = (td_single){TD_PEEK(td_any32, place)}.value};
    switch (dtype) {
    case TD_BOOL: return (td_value){TD_PEEK(uint8_t, place) != 0};
    case TD_INT8: return (td_value){(int8_t)TD_PEEK(uint8_t, place)};
    case TD_INT16: return (td_value){(int16_t)TD_PEEK(td_any16, place)};
    case TD_INT32: return (td_value){(int32_t)TD_PEEK(td_any32, place)};
    case TD_UINT8: return (td_value){TD_PEEK(uint8_t, place)};
    case TD_UINT16: return (td_value){TD_PEEK(td_any16, place)};
    case TD_UINT32: return (td_value){TD_PEEK(td_any32, place)};
    case TD_FLOAT16: return (td_value){.f = td_float16_widen(TD_PEEK(td_any16, place))};
    case TD_BFLOAT16: return (td_value){.f = td_bfloat16_widen(TD_PEEK(td_any16, place))};
    default: return (td_value){(int64_t)TD_PEEK(td_any64, place)};
    }
}

__attribute__((always_inline)) static inline void td_element_write(td_dtype dtype, void *place,
                                                                   td_value value) {
    if (dtype == TD_FLOAT32) {
        TD_POKE(td_any32, place, (td_single){.value = (float)value.f}.bits);
        return;
    }
    switch (dtype) {
    case TD_BOOL:
    case TD_INT8:
    case TD_UINT8: TD_POKE(uint8_t, place, value.i); break;
    case TD_INT16:
    case TD_UINT16: TD_POKE(td_any16, place, value.i); break;
    case TD_INT32:
    case TD_UINT32: TD_POKE(td_any32, place, value.i); break;
    case TD_FLOAT16: TD_POKE(td_any16, place, td_float16_narrow(value.f)); break;
    case TD_BFLOAT16: TD_POKE(td_any16, place, td_bfloat16_narrow(value.f)); break;
    default: TD_POKE(td_any64, place, value.i);
    }
}

#endif

/* Kernels that do nothing but show how fast a device can be. */
#ifndef TD_DEVICE_PEAK_H
#define TD_DEVICE_PEAK_H

#include "kernels/device/buffer.h"
#include "runtime/base/dtype.h"
#include "runtime/base/stop.h"

enum {
    /* Multiply-adds in a chain. Counting this far is exact in float16, and no driver cuts it. */
    TD_PEAK_STEPS = 2000,
    TD_PEAK_ITEM_MULTIPLE = 256,
    TD_PEAK_READ_MULTIPLE = 1 << 20, /* bytes */
};

/* One run of either kernel.
 *
 * Without an `input`, each item keeps several chains of x = x * 1 + 1 in flight, where the compiler
 * cannot see the ones. Lane l of chain c starts at l + c + item % 7. The device checks each item's
 * sum, and a wrong one is TD_INTERNAL_ERROR. With an `input`, the kernel adds that up. */
typedef struct td_peak_run {
    td_dtype dtype;         /* of the chains: float16, float32, float64 or int32 */
    int64_t items;          /* a multiple of TD_PEAK_ITEM_MULTIPLE, at most 2^20 */
    uint32_t salt;          /* below 2^30; a new one makes a kernel that no cache has */
    const td_buffer *input; /* float32 from 0 to 3; a multiple of TD_PEAK_READ_MULTIPLE */
    const td_stop *stop;

    /* Out. */
    double seconds; /* by the device's timer, so perhaps 0 */
    double operations;
    double sum; /* of the input */
} td_peak_run;

static inline int32_t td_peak_expected(int64_t item, int chains, int lanes) {
    return chains * lanes * (2 * (TD_PEAK_STEPS + (int)(item % 7)) + chains + lanes - 2) / 2;
}

#endif

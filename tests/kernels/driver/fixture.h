/* What the driver tests share: one tiny kernel in both languages, and a scratch cache. */
#ifndef TD_TESTS_DRIVER_FIXTURE_H
#define TD_TESTS_DRIVER_FIXTURE_H

#include "kernels/driver/driver.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#define GROUP_ITEMS 8

extern td_error error;
extern td_device_kind kind;
extern td_driver *driver;

#define assert_status(call, expected)                                                              \
    do {                                                                                           \
        td_status got_ = (call);                                                                   \
        if (got_ != (expected))                                                                    \
            fail_msg("%s gave %s: %s", #call, td_status_name(got_), got_ ? error.message : "");    \
    } while (0)
#define assert_ok(call) assert_status(call, TD_OK)
#define assert_fails(call, expected, words)                                                        \
    do {                                                                                           \
        assert_status(call, expected);                                                             \
        if (!strstr(error.message, words))                                                         \
            fail_msg("\"%s\" is not in: %s", words, error.message);                                \
    } while (0)

/* Makes a folder, points TENSORD_CACHE at it, and removes it when the program exits. */
const char *scratch_folder(void);

/* Set-up and tear-down for cmocka: open `driver`, of `kind`; see that it ends cleanly. */
int open_driver(void **state);
int close_driver(void **state);

/* Compiles `body` with uint buffers x and y, uint parameters a and b, and the item's index i.
 * `before` precedes the entry. */
td_status compile_kernel(const char *before, const char *body, uint64_t *out);

/* y[i] = a * x[i] + b, except that with a and b both 0 it loops for as long as the driver lets it.
 */
uint64_t compile_affine(void);

/* One launch over GROUP_ITEMS items, with x in slot 0 and y in slot 1. */
uint64_t record_one(uint64_t kernel, uint32_t a, uint32_t b);

/* GROUP_ITEMS numbers that count up from `first`. */
uint64_t counting_buffer(uint32_t first);
void assert_sequence(uint64_t buffer, uint32_t first, uint32_t step);

/* Compiles and runs the affine kernel, and checks its result. */
void assert_computes(void);

#endif

/* Filling in and passing on a td_error. */
#ifndef TD_BASE_ERROR_H
#define TD_BASE_ERROR_H

#include <stdbool.h>
#include <tensord/status.h>

#define TD_PRINTF(text, first) __attribute__((format(printf, text, first)))
#define TD_COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* Returns from the calling function if `call` fails. */
#define TD_TRY(call)                                                                               \
    do {                                                                                           \
        td_status tried_ = (call);                                                                 \
        if (__builtin_expect(tried_ != TD_OK, 0))                                                  \
            return tried_;                                                                         \
    } while (0)

/* Each fills in `error` and has its status as value. Macros, so that analysers see that value. */
#define td_fail(error, status, ...)                                                                \
    (td_error_set(error, status, TD_FAULT_NONE, __VA_ARGS__), status)
#define td_trap(error, fault, ...) (td_error_set(error, TD_TRAP, fault, __VA_ARGS__), TD_TRAP)
#define td_out_of_memory(error) (td_error_out_of_memory(error), TD_LIMIT_EXCEEDED)

/* A message that does not fit is cut short. No argument may point into `error`. */
TD_PRINTF(4, 5)
__attribute__((cold)) void td_error_set(td_error *error, td_status status, td_fault fault,
                                        const char *format, ...);
__attribute__((cold)) void td_error_out_of_memory(td_error *error);
TD_PRINTF(2, 3) void td_error_append(td_error *error, const char *format, ...);
TD_PRINTF(2, 3) void td_error_prepend(td_error *error, const char *format, ...);

#endif

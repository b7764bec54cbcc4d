/* Users' own kernels: keeping the latest ones compiled, and launching the selected one. */
#ifndef TD_CHILD_NATIVE_H
#define TD_CHILD_NATIVE_H

#include "kernels/driver/child/backend.h"

/* `request` is the entry, a zero byte and the code. *compiled is 1 unless the kernel was kept. */
TD_MUST_USE td_status td_native_select(td_language language, td_bytes request, uint64_t *compiled,
                                       td_error *error);

/* `request` is a td_native_grid and the arguments. */
TD_MUST_USE td_status td_native_launch(td_bytes request, td_error *error);

void td_native_close(void);

#endif

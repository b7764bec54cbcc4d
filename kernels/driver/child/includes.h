/* Keeping kernel source from reading the server's files through the preprocessor. */
#ifndef TD_CHILD_INCLUDES_H
#define TD_CHILD_INCLUDES_H

#include "runtime/base/text.h"

/* Appends `source` to `out`, with #include and its kin, however spelled, turned into #error. One in
 * a comment or in a branch that is skipped thus does no harm, and lines keep their numbers. */
TD_MUST_USE td_status td_includes_disarm(td_bytes source, td_text *out, td_error *error);

#endif

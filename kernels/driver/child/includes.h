/* Keeping kernel source from reading the server's files through the preprocessor. */
#ifndef TD_CHILD_INCLUDES_H
#define TD_CHILD_INCLUDES_H

#include "runtime/base/error.h"

/* TD_COMPILE_ERROR for #include and its kin, however spelled, even inside a comment or a string. */
TD_MUST_USE td_status td_includes_refuse(const char *text, td_error *error);

#endif

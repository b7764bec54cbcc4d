/* Finding one text in another, paying for the bytes gone through. */
#ifndef TD_TEXT_SEARCH_H
#define TD_TEXT_SEARCH_H

#include "runtime/text/text.h"

/* *out is where the first or the last `part` starts, or NULL. */
TD_MUST_USE td_status td_chars_find(const task *t, td_chars text, td_chars part, bool backwards,
                                    const char **out);

#endif

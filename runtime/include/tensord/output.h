/* What a call prints and logs. */
#ifndef TENSORD_OUTPUT_H
#define TENSORD_OUTPUT_H

#include <stddef.h>

/* A log record's level is from 1 to 100, on the scale of Python's logging. */
enum {
    TD_OUTPUT_PRINTED = 0,
    TD_OUTPUT_DEBUG = 10,
    TD_OUTPUT_INFO = 20,
    TD_OUTPUT_WARNING = 30,
    TD_OUTPUT_ERROR = 40,
    TD_OUTPUT_MOST = 100,
};

/* A log record, or some printed text with its line ends. */
typedef struct td_output {
    int level;
    const char *text; /* UTF-8, with a zero byte after it */
    size_t size;
} td_output;

#endif

/* The device programs' switches in the environment. */
#ifndef TD_CHILD_SETTINGS_H
#define TD_CHILD_SETTINGS_H

#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

/* Unset, empty and "0" are off. */
static inline bool td_setting_on(const char *variable) {
    const char *value = getenv(variable);
    return value && *value && strcmp(value, "0") != 0;
}

#endif

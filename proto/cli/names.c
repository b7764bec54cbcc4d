/* The function that a command means, and the files that its results go to. */
#include "proto/cli/command.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

td_status td_choose_function(const td_remote_module *module, const char *name,
                             const td_remote_function **out, td_error *error) {
    const char *usual = module->function_count == 1 ? module->functions[0].name : "main";
    return td_remote_module_find(module, name ? name : usual, out, error);
}

td_stem td_result_name(const char *name, size_t position, size_t count) {
    td_stem stem = {"result"};
    if (*name)
        snprintf(stem.text, sizeof stem.text, "%s", name);
    else if (count > 1)
        snprintf(stem.text, sizeof stem.text, "result_%zu", position);
    return stem;
}

/* Names come from the module, so none may leave the folder, hide, or replace another's file. */
td_status td_result_path(const char *folder, const char *name, td_table *stems, td_text *path,
                         td_error *error) {
    char stem[TD_STEM_BYTES + 24];
    size_t size = TD_MIN(strlen(name), TD_STEM_BYTES);
    for (size_t i = 0; i < size; i++) {
        unsigned char c = (unsigned char)name[i];
        stem[i] = (char)(isalnum(c) || c > 0x7F || (i > 0 && strchr(".-", c)) ? c : '_');
    }
    stem[size] = 0;
    for (unsigned copy = 2; td_table_get(stems, stem, strlen(stem)); copy++)
        snprintf(stem + size, sizeof stem - size, "-%u", copy);
    if (!td_table_put(stems, stem, strlen(stem), stems))
        return td_out_of_memory(error);
    td_text_print(path, "%s/%s.npy", folder, stem);
    return td_text_check(path, error);
}

/* The table of settings, and how their values are spelt. */
#include "proto/server/settings.h"

#include "proto/server/log.h"
#include "runtime/base/lines.h"
#include "runtime/base/text.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { FORMAT_VERSION = 1 };

typedef enum value_kind { COUNT, BYTES, SECONDS, FLAG, LEVEL, TEXT, PATH, REPEATED } value_kind;

typedef struct setting {
    const char *name;
    size_t offset;
    value_kind kind;
    double least, most;
} setting;

#define SERVER(field) #field, offsetof(td_server_options, field)
static const setting server_settings[] = {
    {SERVER(listen), REPEATED},
    {SERVER(foreign), REPEATED},
    {SERVER(key), PATH},
    {SERVER(allowed_keys), PATH},
    {SERVER(trusted_keys), PATH},
    {SERVER(require_signature), FLAG},
    {SERVER(state), PATH},
    {SERVER(retention), SECONDS, 0.1, 1e10},
    {SERVER(insecure), FLAG},
    {SERVER(metrics), TEXT},
    {SERVER(log_level), LEVEL},
    {SERVER(threads), COUNT, 0, INT32_MAX},
    {SERVER(total_memory), BYTES, 1, 0x1p62},
    {SERVER(total_connections), COUNT, 1, INT32_MAX},
    {SERVER(shared_memory), BYTES, 0, 0x1p36},
    {SERVER(unread_replies), COUNT, 1, INT32_MAX},
    {SERVER(lease), SECONDS, 0.01, 1e9},
    {SERVER(longest_lease), SECONDS, 0.01, 1e9},
    {SERVER(drain), SECONDS, 0, 1e9},
    {0},
};

#define CLIENT(field) #field, offsetof(td_client_limits, field)
static const setting client_settings[] = {
    {CLIENT(memory), BYTES, 1, 0x1p62},      {CLIENT(connections), COUNT, 1, INT32_MAX},
    {CLIENT(budget), COUNT, 1, 0x1p62},      {CLIENT(call_depth), COUNT, 1, INT32_MAX},
    {CLIENT(call_memory), BYTES, 1, 0x1p62}, {CLIENT(pending_requests), COUNT, 1, INT32_MAX},
    {CLIENT(arrays), COUNT, 1, INT32_MAX},   {CLIENT(message_size), BYTES, 1024, 0x1p62},
    {CLIENT(disk), BYTES, 0, 0x1p62},        {CLIENT(output), BYTES, 1, 32 << 20},
    {CLIENT(timeout), SECONDS, 0, 1e9},      {0},
};

td_server_options td_server_defaults(void) {
    return (td_server_options){.log_level = TD_LOG_INFO,
                               .total_connections = 4096,
                               .shared_memory = 1 << 30,
                               .unread_replies = 1 << 18,
                               .lease = 30,
                               .longest_lease = 3600,
                               .drain = 10,
                               .retention = 30 * 86400,
                               .limits = {.connections = 1024,
                                          .budget = 1000000000000000,
                                          .call_depth = 10000,
                                          .output = 16 << 20,
                                          .call_memory = 1 << 30,
                                          .pending_requests = 1 << 17,
                                          .arrays = 1 << 20,
                                          .disk = (uint64_t)100 << 30,
                                          .message_size = (uint64_t)16 << 30}};
}

void td_server_options_free(td_server_options *options) {
    td_free(options->listen.items);
    td_free(options->foreign.items);
    td_arena_free(&options->arena);
}

/* In any letter case, and with - for _. */
static const setting *find(const setting *table, const char *name) {
    for (; table->name; table++) {
        size_t i = 0;
        while (name[i] && (name[i] == '-' ? table->name[i] == '_'
                                          : !strncasecmp(&name[i], &table->name[i], 1)))
            i++;
        if (!name[i] && !table->name[i])
            return table;
    }
    return NULL;
}

static void list_names(const setting *table, td_error *error) {
    for (; table->name; table++)
        td_error_append(error, " %s", table->name);
}

/* NaN for one that the kind of value does not have. */
static double unit_value(value_kind kind, const char *unit) {
    static const struct {
        value_kind kind;
        const char *name;
        double value;
    } units[] = {
        {BYTES, "B", 1},        {BYTES, "K", 0x1p10},   {BYTES, "M", 0x1p20},
        {BYTES, "G", 0x1p30},   {BYTES, "T", 0x1p40},   {BYTES, "KiB", 0x1p10},
        {BYTES, "MiB", 0x1p20}, {BYTES, "GiB", 0x1p30}, {BYTES, "TiB", 0x1p40},
        {BYTES, "kB", 1e3},     {BYTES, "MB", 1e6},     {BYTES, "GB", 1e9},
        {BYTES, "TB", 1e12},    {SECONDS, "ms", 1e-3},  {SECONDS, "s", 1},
        {SECONDS, "min", 60},   {SECONDS, "h", 3600},   {SECONDS, "d", 86400},
    };
    for (size_t i = 0; i < TD_COUNT_OF(units); i++)
        if (units[i].kind == kind && !strcasecmp(units[i].name, unit))
            return units[i].value;
    return *unit ? NAN : 1;
}

static td_status set_number(const setting *s, const char *value, void *field, td_error *error) {
    static const char *const examples[] = {[COUNT] = "a whole number",
                                           [BYTES] = "a size such as 512MiB or 8GiB",
                                           [SECONDS] = "a time such as 30s or 5min"};
    char *end;
    double number = strtod(value, &end);
    number *= unit_value(s->kind, end + strspn(end, " \t"));
    if (end == value || isnan(number) || (s->kind == COUNT && number != floor(number)))
        return td_fail(error, TD_INVALID_ARGUMENT, "%s takes %s, not \"%.60s\"", s->name,
                       examples[s->kind], value);
    if (number < s->least || number > s->most)
        return td_fail(error, TD_INVALID_ARGUMENT, "%s must be from %g to %g, not \"%.60s\"",
                       s->name, s->least, s->most, value);
    if (s->kind == SECONDS)
        *(double *)field = number;
    else
        *(uint64_t *)field = (uint64_t)number;
    return TD_OK;
}

static td_status choose(const setting *s, const char *value, const char *const *words, int count,
                        int *out, td_error *error) {
    for (*out = 0; *out < count; ++*out)
        if (!strcasecmp(words[*out], value))
            return TD_OK;
    td_error_set(error, TD_INVALID_ARGUMENT, TD_FAULT_NONE,
                 "%s cannot be \"%.60s\"; it takes:", s->name, value);
    for (int i = 0; i < count; i++)
        td_error_append(error, " %s", words[i]);
    return TD_INVALID_ARGUMENT;
}

static td_status set_text(td_server_options *options, const setting *s, const char *value,
                          const char *folder, td_error *error) {
    void *field = (char *)options + s->offset;
    td_text text = {0};
    bool relative = s->kind == PATH && folder && *value != '/';
    td_text_print(&text, "%s%s", relative ? folder : "", value);
    const char *kept = text.failed ? NULL : td_arena_copy(&options->arena, text.data, text.size, 1);
    td_text_free(&text);
    if (!kept || (s->kind == REPEATED && !td_vector_push((td_words *)field, kept)))
        return td_out_of_memory(error);
    if (s->kind != REPEATED)
        *(const char **)field = kept;
    return TD_OK;
}

td_status td_client_limit_set(td_client_limits *limits, const char *name, const char *value,
                              td_error *error) {
    const setting *s = find(client_settings, name);
    if (s)
        return set_number(s, value, (char *)limits + s->offset, error);
    td_error_set(error, TD_INVALID_ARGUMENT, TD_FAULT_NONE,
                 "there is no setting \"%.60s\"; there are:", name);
    list_names(client_settings, error);
    return TD_INVALID_ARGUMENT;
}

td_status td_server_option_set(td_server_options *options, const char *name, const char *value,
                               const char *folder, td_error *error) {
    static const char *const flags[] = {"false", "true", "no", "yes", "off", "on", "0", "1"};
    const setting *s = find(server_settings, name);
    if (!s) {
        td_status status = td_client_limit_set(&options->limits, name, value, error);
        if (!find(client_settings, name))
            list_names(server_settings, error);
        return status;
    }
    void *field = (char *)options + s->offset;
    int choice;
    switch (s->kind) {
    case FLAG:
        TD_TRY(choose(s, value, flags, TD_COUNT_OF(flags), &choice, error));
        *(bool *)field = choice % 2;
        return TD_OK;
    case LEVEL:
        TD_TRY(choose(s, value, td_log_level_names, TD_LOG_DEBUG + 1, &choice, error));
        *(td_log_level *)field = (td_log_level)choice;
        return TD_OK;
    case TEXT:
    case PATH:
    case REPEATED: return set_text(options, s, value, folder, error);
    default: return set_number(s, value, field, error);
    }
}

typedef struct configuration {
    td_server_options *options;
    const char *folder;
} configuration;

static td_status read_line(char *line, void *context, td_error *error) {
    const configuration *file = context;
    char *equals = strchr(line, '='), *value = equals ? td_trim(equals + 1) : "";
    size_t size = strlen(value);
    if (size >= 2 && strchr("\"'", *value) && value[size - 1] == *value) {
        value[size - 1] = 0;
        value++;
    }
    if (!equals || !*value)
        return td_fail(error, TD_INVALID_ARGUMENT, "a line has the form `name = value`%s",
                       equals ? ", and this one has no value" : "");
    *equals = 0;
    const char *name = td_trim(line);
    if (strcasecmp(name, "version") != 0)
        return td_server_option_set(file->options, name, value, file->folder, error);
    if (strtod(value, NULL) != FORMAT_VERSION)
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "the file has version %.20s, and tensord " TD_VERSION " reads version %d",
                       value, FORMAT_VERSION);
    return TD_OK;
}

td_status td_server_options_read(td_server_options *options, const char *path, td_error *error) {
    const char *slash = strrchr(path, '/');
    configuration file = {options,
                          td_arena_copy(&options->arena, path, slash ? slash + 1 - path : 0, 1)};
    return file.folder ? td_read_lines(path, read_line, &file, error) : td_out_of_memory(error);
}

/* `tensord run`. */
#include "proto/cli/command.h"
#include "proto/cli/npy.h"
#include "proto/wire/items.h"
#include "runtime/base/file.h"
#include "runtime/base/table.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

static const double INTERRUPT_POLL_SECONDS = 0.05;

/* All that the command must free. */
typedef struct run {
    td_command_line *line;
    td_text bytes;
    td_client *client;
    td_remote_module *module;
    const td_remote_function *function;
    td_arena arena;
    TD_VECTOR(td_argument) arguments;
    td_request *request;
    td_table stems; /* of the files written */
} run;

/* ---- Arguments ---- */

/* What fits no parameter is sent all the same, for the server to say what is wrong. */
static td_status add_argument(run *r, const char *name, const char *text, td_error *error) {
    const td_remote_parameter *parameter = NULL;
    for (size_t i = 0; i < r->function->parameter_count; i++)
        if (name ? !strcmp(name, r->function->parameters[i].name) : i == r->arguments.count)
            parameter = &r->function->parameters[i];
    td_argument argument = {name};
    td_status status =
        parameter ? td_parse_argument(text, parameter, &r->arena, &argument.value, error) : TD_OK;
    if (status != TD_OK)
        td_error_prepend(error, "%s(): argument \"%s\": ", r->function->name, parameter->name);
    TD_TRY(status);
    return td_vector_push(&r->arguments, argument) ? TD_OK : td_out_of_memory(error);
}

static td_status read_arguments(run *r, td_error *error) {
    const td_words *operands = &r->line->operands, *inputs = &r->line->inputs;
    TD_TRY(td_choose_function(r->module, operands->count > 1 ? operands->items[1] : NULL,
                              &r->function, error));
    for (size_t i = 2; i < operands->count; i++)
        TD_TRY(add_argument(r, NULL, operands->items[i], error));
    for (size_t i = 0; i < inputs->count; i++) {
        size_t size = strcspn(inputs->items[i], "=");
        const char *name = td_arena_copy(&r->arena, inputs->items[i], size, 1);
        if (!name)
            return td_out_of_memory(error);
        TD_TRY(add_argument(r, name, inputs->items[i] + size + 1, error));
    }
    return TD_OK;
}

/* ---- Results ---- */

static bool is_number(const td_item *item) {
    return item->kind == TD_ITEM_BOOL || item->kind == TD_ITEM_INT || item->kind == TD_ITEM_FLOAT;
}

static td_status save_tensor(run *r, const char *name, const td_item *tensor, td_error *error) {
    td_text path = {0}, file = {0};
    td_npy_encode(tensor, &file);
    td_status status = td_text_check(&file, error);
    if (status == TD_OK)
        status = td_result_path(r->line->output, name, &r->stems, &path, error);
    if (status == TD_OK)
        status = td_file_write(path.data, td_text_bytes(&file), error);
    if (status == TD_OK)
        printf("wrote %s\n", path.data);
    td_text_free(&path);
    td_text_free(&file);
    return status;
}

static td_status save_numbers(run *r, const char *name, int rank, const td_item *numbers,
                              size_t count, td_error *error) {
    td_dtype dtype = count ? td_number_dtype(numbers) : TD_FLOAT64;
    char *data = td_arena_allocate(&r->arena, count, td_dtype_size(dtype));
    if (!data)
        return td_out_of_memory(error);
    for (size_t i = 0; i < count; i++)
        TD_TRY(td_number_store(&numbers[i], dtype, data + i * td_dtype_size(dtype), error));
    td_item tensor = {TD_ITEM_TENSOR, .tensor = {dtype, rank, &(int64_t){(int64_t)count}, data}};
    return save_tensor(r, name, &tensor, error);
}

static td_status save(run *r, const char *name, const td_item *item, td_error *error) {
    if (item->kind == TD_ITEM_TENSOR)
        return save_tensor(r, name, item, error);
    if (is_number(item))
        return save_numbers(r, name, 0, item, 1, error);
    if (item->kind != TD_ITEM_LIST && item->kind != TD_ITEM_TUPLE)
        return TD_OK;
    bool is_vector = item->kind == TD_ITEM_LIST;
    for (size_t i = 0; i < item->list.count; i++)
        is_vector &= is_number(&item->list.items[i]);
    if (is_vector)
        return save_numbers(r, name, 1, item->list.items, item->list.count, error);
    for (size_t i = 0; i < item->list.count; i++) {
        char part[TD_STEM_BYTES + 24];
        snprintf(part, sizeof part, "%.*s_%zu", TD_STEM_BYTES, name, i);
        TD_TRY(save(r, part, &item->list.items[i], error));
    }
    return TD_OK;
}

static td_status show_results(run *r, const td_item *value, td_error *error) {
    size_t count = r->function->result_count;
    if (count > 1 && (value->kind != TD_ITEM_TUPLE || value->list.count != count))
        return td_fail(error, TD_PROTOCOL_ERROR,
                       "the result does not fit the function's signature");
    for (size_t i = 0; i < count; i++) {
        const td_item *item = count > 1 ? &value->list.items[i] : value;
        const char *name = r->function->results[i].name;
        if (*name)
            printf("%s: ", name);
        td_print_item(item);
        putchar('\n');
        if (r->line->output)
            TD_TRY(save(r, td_result_name(name, i, count).text, item, error));
    }
    return TD_OK;
}

static void show_output(td_request *request) {
    for (td_output entry; td_request_output(request, &entry);) {
        FILE *out = entry.level ? stderr : stdout;
        if (entry.level)
            fputs(entry.level >= TD_OUTPUT_ERROR     ? "error: "
                  : entry.level >= TD_OUTPUT_WARNING ? "warning: "
                  : entry.level >= TD_OUTPUT_INFO    ? "info: "
                                                     : "debug: ",
                  out);
        fwrite(entry.text, 1, entry.size, out);
        fputs(entry.level ? "\n" : "", out);
        fflush(out);
    }
}

static td_status perform(run *r, td_error *error) {
    const td_command_line *line = r->line;
    const char *path = line->operands.items[0];
    TD_TRY(td_read_module(path, &r->bytes, error));
    TD_TRY(td_connect(line, &r->client, error));
    td_status status = td_client_load(r->client, r->bytes.data, r->bytes.size, &r->module, error);
    if (status != TD_OK)
        td_error_prepend(error, "%s: ", path);
    TD_TRY(status);
    td_text_free(&r->bytes);
    TD_TRY(read_arguments(r, error));
    if (line->output) /* before the work, which would otherwise be lost */
        TD_TRY(td_folder_create(line->output, 0777, error));

    td_request_options options = {.device = line->device,
                                  .strict = line->strict,
                                  .report = line->explain,
                                  .trace = line->trace != NULL,
                                  .timeout = line->timeout,
                                  .budget = line->budget};
    td_catch_interrupts(); /* a shared server must hear that nobody wants the call any more */
    TD_TRY(td_client_submit(r->module, r->function->name, r->arguments.items, r->arguments.count,
                            &options, &r->request, error));
    for (bool finished = false; !finished;) {
        finished = td_request_wait(r->request, INTERRUPT_POLL_SECONDS);
        show_output(r->request);
        if (!finished && td_interrupt)
            return td_fail(error, TD_CANCELLED, "interrupted");
    }
    const td_result *result;
    TD_TRY(td_request_result(r->request, &result, error));
    TD_TRY(show_results(r, &result->value, error));
    if (line->explain)
        td_print_report(result);
    return line->trace ? td_write_trace(result, line->trace, error) : TD_OK;
}

td_status td_run_command(td_command_line *line, td_error *error) {
    for (size_t i = 0; i < line->inputs.count; i++) {
        line->misused = !strchr(line->inputs.items[i], '=');
        if (line->misused)
            return td_fail(error, TD_INVALID_ARGUMENT, "--input takes NAME=FILE.npy, not \"%s\"",
                           line->inputs.items[i]);
    }
    run r = {line};
    td_status status = perform(&r, error);
    td_client_close(r.client);
    td_request_release(r.request);
    td_remote_module_unload(r.module);
    td_table_free(&r.stems);
    td_free(r.arguments.items);
    td_arena_free(&r.arena);
    td_text_free(&r.bytes);
    return status;
}

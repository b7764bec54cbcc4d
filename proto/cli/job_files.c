/* A job's inputs from .npy files, and its results into them, a few megabytes at a time. */
#include "proto/cli/job.h"
#include "proto/cli/npy.h"
#include "proto/cli/progress.h"
#include "proto/wire/items.h"
#include "runtime/base/dtype.h"
#include "runtime/base/file.h"

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum { CHUNK_BYTES = 4 << 20, USUAL_BATCH = 64 };

/* ---- Submitting ---- */

/* One parameter's items: a file, or those of a folder in the order of their names. */
typedef struct source {
    const char *path;
    struct dirent **files; /* NULL unless it is a folder */
    int file_count, next_file;
    td_bytes mapped;
    td_arena arena;
    td_item file; /* the tensor that is open */
    int64_t taken;
    td_item chunk;
    int64_t shape[TD_MAX_RANK];
    td_text elements;
} source;

static int is_npy(const struct dirent *entry) {
    const char *dot = strrchr(entry->d_name, '.');
    return *entry->d_name != '.' && dot && !strcasecmp(dot, ".npy");
}

static void close_file(source *s) {
    if (s->mapped.data)
        munmap((void *)s->mapped.data, s->mapped.size);
    s->mapped = (td_bytes){0};
    td_arena_free(&s->arena);
}

static td_status open_file(source *s, const char *path, td_error *error) {
    struct stat facts;
    int file = open(path, O_RDONLY | O_CLOEXEC);
    void *data = file < 0 || fstat(file, &facts) ? MAP_FAILED
                 : facts.st_size
                     ? mmap(NULL, (size_t)facts.st_size, PROT_READ, MAP_PRIVATE, file, 0)
                     : NULL;
    td_status status = data == MAP_FAILED ? td_file_fail("read", path, error) : TD_OK;
    if (file >= 0)
        close(file);
    if (data == MAP_FAILED)
        return status;
    s->mapped = (td_bytes){data, (size_t)facts.st_size};
    status = td_npy_view(s->mapped, &s->arena, &s->file, error);
    const td_item *first = s->chunk.kind == TD_ITEM_TENSOR ? &s->chunk : &s->file;
    if (status == TD_OK && s->file.tensor.rank == 0)
        status = td_fail(error, TD_SHAPE_ERROR, "it has no first axis to count items");
    else if (status == TD_OK && (first->tensor.dtype != s->file.tensor.dtype ||
                                 first->tensor.rank != s->file.tensor.rank ||
                                 memcmp(first->tensor.shape + 1, s->file.tensor.shape + 1,
                                        (size_t)(first->tensor.rank - 1) * sizeof(int64_t)) != 0))
        status = td_fail(error, TD_SHAPE_ERROR,
                         "its items differ in type or shape from those before it");
    if (status != TD_OK) {
        td_error_prepend(error, "%s: ", path);
        return status;
    }
    memcpy(s->shape, s->file.tensor.shape, (size_t)s->file.tensor.rank * sizeof(int64_t));
    s->chunk =
        (td_item){TD_ITEM_TENSOR, .tensor = {s->file.tensor.dtype, s->file.tensor.rank, s->shape}};
    s->taken = 0;
    return TD_OK;
}

static td_status open_next(source *s, td_error *error) {
    td_text path = {0};
    td_text_print(&path, "%s%s%s", s->path, s->files ? "/" : "",
                  s->files ? s->files[s->next_file]->d_name : "");
    s->next_file++;
    close_file(s);
    td_status status = path.failed ? td_out_of_memory(error) : open_file(s, path.data, error);
    td_text_free(&path);
    return status;
}

static td_status open_source(source *s, td_error *error) {
    s->file_count = scandir(s->path, &s->files, is_npy, versionsort);
    if (s->file_count == 0)
        return td_fail(error, TD_NOT_FOUND, "the folder %s has no .npy file", s->path);
    s->file_count = TD_MAX(s->file_count, 1);
    return open_next(s, error);
}

static size_t item_bytes(const source *s) {
    td_item one = s->chunk;
    one.tensor.rank--;
    one.tensor.shape++;
    return td_item_bytes(&one);
}

/* Makes the chunk the next `wanted` items, or all that are left. */
static td_status take_chunk(source *s, int64_t wanted, td_error *error) {
    int64_t count = 0;
    s->elements.size = 0;
    while (count < wanted && (s->taken < s->file.tensor.shape[0] || s->next_file < s->file_count)) {
        if (s->taken == s->file.tensor.shape[0])
            TD_TRY(open_next(s, error));
        int64_t rows = TD_MIN(wanted - count, s->file.tensor.shape[0] - s->taken);
        td_text_append(&s->elements,
                       (const char *)s->file.tensor.data + (size_t)s->taken * item_bytes(s),
                       (size_t)rows * item_bytes(s));
        s->taken += rows;
        count += rows;
    }
    s->shape[0] = count;
    s->chunk.tensor.data = s->elements.data;
    return td_text_check(&s->elements, error);
}

static td_status match_sources(const td_command_line *line, size_t first_operand,
                               const td_remote_function *function, source *sources,
                               td_error *error) {
    size_t count = function->parameter_count;
    if (line->operands.count - first_operand > count)
        return td_fail(error, TD_INVALID_ARGUMENT, "%s() takes only %zu inputs", function->name,
                       count);
    for (size_t i = first_operand; i < line->operands.count; i++)
        sources[i - first_operand].path = line->operands.items[i];
    for (size_t i = 0; i < line->inputs.count; i++) {
        const char *input = line->inputs.items[i];
        size_t size = strcspn(input, "="), at = 0;
        while (at < count && (strncmp(function->parameters[at].name, input, size) != 0 ||
                              function->parameters[at].name[size]))
            at++;
        if (at == count || !input[size] || sources[at].path)
            return td_fail(
                error, TD_INVALID_ARGUMENT,
                "--input %s is not NAME=PATH for a parameter of %s() that lacks an input", input,
                function->name);
        sources[at].path = input + size + 1;
    }
    for (size_t i = 0; i < count; i++) {
        if (!sources[i].path)
            return td_fail(error, TD_INVALID_ARGUMENT, "%s() needs --input %s=PATH", function->name,
                           function->parameters[i].name);
        TD_TRY(open_source(&sources[i], error));
    }
    return TD_OK;
}

/* `arguments` has room for each source and one more. */
static td_status send_items(td_job_desk *desk, const td_remote_function *function, source *sources,
                            td_argument *arguments, int64_t batch, td_error *error) {
    size_t count = function->parameter_count, bytes = 1;
    for (size_t i = 0; i < count; i++)
        bytes += item_bytes(&sources[i]);
    int64_t rows = batch * TD_MAX(TD_MIN((int64_t)(CHUNK_BYTES / bytes) / batch, 4096), 1);
    arguments[count] = (td_argument){"function", TD_TEXT_ITEM(function->name)};
    for (;;) {
        for (size_t i = 0; i < count; i++) {
            TD_TRY(take_chunk(&sources[i], rows, error));
            arguments[i].value = sources[i].chunk;
            if (sources[i].shape[0] != sources[0].shape[0])
                return td_fail(error, TD_SHAPE_ERROR, "%s and %s have different numbers of items",
                               sources[0].path, sources[i].path);
        }
        if (td_interrupt)
            return td_fail(error, TD_CANCELLED, "interrupted");
        if (sources[0].shape[0] == 0)
            return td_job_ask(desk, "commit", NULL, 0, error);
        TD_TRY(td_job_ask(desk, "add", arguments, count + 1, error));
        double in_file = (double)sources->taken / (double)TD_MAX(sources->file.tensor.shape[0], 1);
        td_progress_show((sources->next_file - 1 + in_file) / sources->file_count, "submitting");
    }
}

static td_status send_job(td_job_desk *desk, const td_remote_function *function, source *sources,
                          td_argument *arguments, td_error *error) {
    const td_command_line *line = desk->line;
    int64_t batch = line->batch_size ? (int64_t)line->batch_size : USUAL_BATCH;
    const char *device = line->device ? line->device : "auto";
    td_argument order[] = {{"function", TD_TEXT_ITEM(function->name)},
                           {"batch_size", TD_INT_ITEM(batch)},
                           {"priority", TD_INT_ITEM(line->priority)},
                           {"budget", TD_INT_ITEM(line->budget)},
                           {"device", TD_TEXT_ITEM(device)},
                           {"strict", {TD_ITEM_BOOL, .boolean = line->strict}},
                           {"timeout", {TD_ITEM_FLOAT, .real = line->timeout}}};
    td_catch_interrupts();
    TD_TRY(td_job_ask(desk, "begin", order, TD_COUNT_OF(order), error));
    char id[64];
    snprintf(id, sizeof id, "%s", desk->result->kind == TD_ITEM_STR ? desk->result->str.data : "");
    desk->id = id;
    td_status status = send_items(desk, function, sources, arguments, batch, error);
    td_progress_end();
    td_error ignored;
    if (status == TD_OK)
        puts(id);
    else if (status != TD_CONNECTION_LOST && td_job_ask(desk, "delete", NULL, 0, &ignored) != TD_OK)
        td_error_append(error, "; the server will remove what was sent");
    if (status == TD_OK && td_client_server_pid(desk->client))
        fprintf(stderr, "No server was named, so the job runs during `tensord job wait %s`.\n", id);
    desk->id = NULL;
    return status;
}

td_status td_job_submit_files(td_job_desk *desk, td_error *error) {
    const td_words *operands = &desk->line->operands;
    td_text code = {0};
    td_status status = td_read_module(operands->items[1], &code, error);
    if (status == TD_OK)
        status = td_client_load(desk->client, code.data, code.size, &desk->module, error);
    td_text_free(&code);
    TD_TRY(status);
    const td_remote_function *function;
    const char *name = operands->count > 2 ? operands->items[2] : "";
    bool named = *name && !strpbrk(name, "./") &&
                 (access(name, F_OK) != 0 ||
                  td_remote_module_find(desk->module, name, &function, error) == TD_OK);
    TD_TRY(td_choose_function(desk->module, named ? name : NULL, &function, error));
    size_t count = function->parameter_count;
    source *sources = td_new(source, count);
    td_argument *arguments = td_new(td_argument, count + 1);
    status = sources && arguments ? match_sources(desk->line, 2 + named, function, sources, error)
                                  : td_out_of_memory(error);
    if (status == TD_OK)
        status = send_job(desk, function, sources, arguments, error);
    for (source *s = sources; sources && s < sources + count; s++) {
        close_file(s);
        td_text_free(&s->elements);
        for (int i = 0; s->files && i < s->file_count; i++)
            free(s->files[i]);
        free(s->files);
    }
    td_free(sources);
    td_free(arguments);
    return status;
}

/* ---- Fetching ---- */

/* One result's file, written under another name until it is whole. */
typedef struct sink {
    td_text path, temporary;
    FILE *file;
    td_item item; /* the type and shape of one, with a first axis of 1 */
    int64_t shape[TD_MAX_RANK], written;
} sink;

static td_status write_elements(sink *s, const td_item *tensor, bool header, td_error *error) {
    td_text bytes = {0};
    (header ? td_npy_encode_header : td_npy_encode_elements)(tensor, &bytes);
    td_status status = td_text_check(&bytes, error);
    if (status == TD_OK && bytes.size && fwrite(bytes.data, 1, bytes.size, s->file) != bytes.size)
        status = td_file_fail("write", s->path.data, error);
    td_text_free(&bytes);
    return status;
}

/* Items that failed are NaN, or else zero. */
static td_status fill_to(sink *s, int64_t end, td_error *error) {
    if (s->written >= end)
        return TD_OK;
    td_item blank = s->item;
    size_t size = td_item_bytes(&blank), element = td_dtype_size(blank.tensor.dtype);
    char *data = td_allocate(size, 1);
    td_status status = data ? TD_OK : td_out_of_memory(error);
    for (size_t at = 0;
         status == TD_OK && at < size && td_dtype_is(blank.tensor.dtype, TD_CLASS_INEXACT);
         at += element)
        status = td_number_store(&(td_item){TD_ITEM_FLOAT, .real = NAN}, blank.tensor.dtype,
                                 data + at, error);
    blank.tensor.data = data;
    for (; status == TD_OK && s->written < end; s->written++)
        status = write_elements(s, &blank, false, error);
    td_free(data);
    return status;
}

static td_status write_piece(sink *s, int64_t first, const td_item *tensor, int64_t total,
                             td_error *error) {
    int rank = tensor->tensor.rank;
    if (!s->file) {
        if (!(s->file = fopen(s->temporary.data, "we")))
            return td_file_fail("write", s->path.data, error);
        memcpy(s->shape, tensor->tensor.shape, (size_t)rank * sizeof(int64_t));
        s->item = (td_item){TD_ITEM_TENSOR, .tensor = {tensor->tensor.dtype, rank, s->shape}};
        s->shape[0] = total;
        TD_TRY(write_elements(s, &s->item, true, error));
        s->shape[0] = 1;
    }
    if (s->item.tensor.dtype != tensor->tensor.dtype || s->item.tensor.rank != rank ||
        memcmp(s->shape + 1, tensor->tensor.shape + 1, (size_t)(rank - 1) * sizeof(int64_t)) != 0)
        return td_fail(error, TD_SHAPE_ERROR,
                       "the results differ in shape from batch to batch, so they fit no one file; "
                       "Python's job.batches() reads them");
    TD_TRY(fill_to(s, first, error));
    s->written += tensor->tensor.shape[0];
    return write_elements(s, tensor, false, error);
}

static td_status write_results(td_job_desk *desk, sink *sinks, size_t count, int64_t total,
                               td_error *error) {
    for (int64_t start = 0, before = -1; start < total && start > before;) {
        before = start;
        TD_TRY(td_job_ask(desk, "results", &(td_argument){"start", TD_INT_ITEM(start)}, 1, error));
        for (size_t i = 0; desk->result->kind == TD_ITEM_LIST && i < desk->result->list.count;
             i++) {
            const td_item *row = &desk->result->list.items[i], *f = row->list.items;
            if (row->kind != TD_ITEM_TUPLE || row->list.count < 3 ||
                (uint64_t)f[1].integer >= count || f[2].kind != TD_ITEM_TENSOR ||
                f[2].tensor.rank == 0)
                return td_fail(error, TD_PROTOCOL_ERROR,
                               "the server's list of results is malformed");
            if (f[0].integer >= total)
                break;
            TD_TRY(write_piece(&sinks[f[1].integer], f[0].integer, &f[2], total, error));
            start = sinks[f[1].integer].written;
        }
        td_progress_show((double)start / (double)total, "fetching");
    }
    td_progress_end();
    for (sink *s = sinks; s < sinks + count; s++) {
        if (!s->file)
            return td_fail(error, TD_NOT_FOUND, "no item of the job has a result");
        TD_TRY(fill_to(s, total, error));
        if (fflush(s->file) || rename(s->temporary.data, s->path.data))
            return td_file_fail("write", s->path.data, error);
        printf("wrote %s\n", s->path.data);
    }
    return TD_OK;
}

static td_status name_sinks(const char *folder, const char *names, sink *sinks, size_t count,
                            td_error *error) {
    td_table stems = {0};
    td_status status = td_folder_create(folder, 0777, error);
    for (size_t i = 0; status == TD_OK && i < count; i++) {
        char name[256];
        size_t size = strcspn(names, "\n");
        snprintf(name, sizeof name, "%.*s", (int)size, names);
        names += size + 1;
        status = td_result_path(folder, td_result_name(name, i, count).text, &stems, &sinks[i].path,
                                error);
        td_text_print(&sinks[i].temporary, "%s.part", status == TD_OK ? sinks[i].path.data : "");
        status = status == TD_OK ? td_text_check(&sinks[i].temporary, error) : status;
    }
    td_table_free(&stems);
    return status;
}

td_status td_job_fetch_files(td_job_desk *desk, td_error *error) {
    TD_TRY(td_job_refresh(desk, error));
    const char *names = td_record_text(desk->result, "outputs");
    size_t count = 0;
    for (const char *at = names; *at; at++)
        count += *at == '\n';
    sink *sinks = td_new(sink, count);
    if (!sinks)
        return td_out_of_memory(error);
    td_status status =
        name_sinks(desk->line->output ? desk->line->output : ".", names, sinks, count, error);
    if (status == TD_OK)
        status = write_results(desk, sinks, count, td_record_number(desk->result, "ready"), error);
    for (sink *s = sinks; s < sinks + count; s++) {
        if (s->file) {
            fclose(s->file);
            unlink(s->temporary.data);
        }
        td_text_free(&s->path);
        td_text_free(&s->temporary);
    }
    td_free(sinks);
    return status;
}

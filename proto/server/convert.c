/* Between the items of messages and the values of the interpreter. */
#include "proto/server/job.h"

#include <string.h>

/* ---- Arguments ---- */

td_status td_tensor_import(td_job *job, const td_item *item, td_tensor **out, td_error *error) {
    if ((*out = td_received_adopt(&job->message, item)))
        return TD_OK;
    void *data;
    TD_TRY(td_tensor_create(job->server->engine, item->tensor.dtype, item->tensor.rank,
                            item->tensor.shape, out, &data, error));
    td_received_move(&job->message, item, data);
    return TD_OK;
}

static td_status import_number(td_job *job, const td_item *item, int declared, td_tensor **out,
                               td_error *error) {
    td_dtype dtype = declared >= 0 ? (td_dtype)declared : td_number_dtype(item);
    double element[2];
    void *data;
    TD_TRY(td_number_store(item, dtype, element, error));
    TD_TRY(td_tensor_create(job->server->engine, dtype, 0, (int64_t[1]){0}, out, &data, error));
    memcpy(data, element, td_dtype_size(dtype));
    return TD_OK;
}

static td_status import_any_tensor(td_job *job, const td_item *item, int declared, td_value *out,
                                   td_error *error) {
    td_tensor *tensor;
    if (item->kind == TD_ITEM_ARRAY)
        TD_TRY(td_tensor_alias(job->borrowed.items[item->array.handle]->tensor, &tensor, error));
    else if (item->kind == TD_ITEM_TENSOR)
        TD_TRY(td_tensor_import(job, item, &tensor, error));
    else
        TD_TRY(import_number(job, item, declared, &tensor, error));
    out->object = (td_object *)tensor;
    return TD_OK;
}

static bool is_acceptable(const td_type *type, const td_item *item) {
    enum { NUMBER = 1 << TD_ITEM_INT | 1 << TD_ITEM_FLOAT };
    static const unsigned accepted[] = {[TD_KIND_UNIT] = 1 << TD_ITEM_UNIT,
                                        [TD_KIND_BOOL] = 1 << TD_ITEM_BOOL,
                                        [TD_KIND_INT] = 1 << TD_ITEM_INT,
                                        [TD_KIND_FLOAT] = NUMBER,
                                        [TD_KIND_STR] = 1 << TD_ITEM_STR,
                                        [TD_KIND_TENSOR] = NUMBER | 1 << TD_ITEM_BOOL |
                                                           1 << TD_ITEM_TENSOR | 1 << TD_ITEM_ARRAY,
                                        [TD_KIND_TUPLE] = 1 << TD_ITEM_TUPLE | 1 << TD_ITEM_LIST,
                                        [TD_KIND_LIST] = 1 << TD_ITEM_TUPLE | 1 << TD_ITEM_LIST};
    return accepted[type->kind] >> item->kind & 1 &&
           (type->kind != TD_KIND_TUPLE || type->count == item->list.count);
}

static td_status mismatch(const td_type *type, const td_item *item, td_error *error) {
    td_text name = {0};
    td_type_spell(type, &name);
    td_error_set(error, TD_INVALID_ARGUMENT, TD_FAULT_NONE, "expected %s, got %s",
                 name.failed ? "another type" : name.data, td_item_noun(item));
    if (item->kind == TD_ITEM_LIST || item->kind == TD_ITEM_TUPLE)
        td_error_append(error, " of length %zu", item->list.count);
    td_text_free(&name);
    return TD_INVALID_ARGUMENT;
}

/* Even on failure, *out is for td_value_release. It must start as zero. */
static td_status import(td_job *job, const td_type *type, int dtype, const td_item *item,
                        td_value *out, td_error *error) {
    if (!is_acceptable(type, item))
        return mismatch(type, item, error);
    switch (type->kind) {
    case TD_KIND_UNIT: return TD_OK;
    case TD_KIND_BOOL: out->i = item->boolean; return TD_OK;
    case TD_KIND_INT: out->i = item->integer; return TD_OK;
    case TD_KIND_FLOAT:
        out->f = item->kind == TD_ITEM_INT ? (double)item->integer : item->real;
        return TD_OK;
    case TD_KIND_STR:
        return td_string_create(&job->heap, item->str.data, item->str.size, out, error);
    case TD_KIND_TENSOR: return import_any_tensor(job, item, dtype, out, error);
    default: TD_TRY(td_list_create(&job->heap, type, item->list.count, out, error));
    }
    for (size_t i = 0; i < item->list.count; i++) {
        td_status status = import(job, td_type_item(type, i), -1, &item->list.items[i],
                                  &out->list->items[i], error);
        if (status != TD_OK) {
            td_error_prepend(error, "item %zu: ", i);
            return status;
        }
    }
    return TD_OK;
}

/* The search starts at `guess`, since names mostly come in the parameters' order. */
static uint32_t find_parameter(const td_signature *signature, const char *name, size_t guess) {
    uint32_t count = signature->parameter_count;
    for (size_t i = guess; i < guess + count; i++)
        if (!strcmp(signature->parameters[i % count].name, name))
            return (uint32_t)(i % count);
    return count;
}

/* Gives each parameter its item. */
static td_status match(const td_job *job, const td_signature *signature, const td_item **items,
                       td_error *error) {
    uint32_t count = signature->parameter_count, missing = 0;
    for (size_t i = 0; i < job->argument_count; i++) {
        const char *name = job->arguments[i].name;
        size_t at = name ? find_parameter(signature, name, i) : i;
        if (at >= count && name)
            return td_fail(error, TD_INVALID_ARGUMENT, "there is no parameter \"%.200s\"", name);
        if (at >= count)
            return td_fail(error, TD_INVALID_ARGUMENT, "too many arguments: got %zu, expected %u",
                           job->argument_count, count);
        if (items[at])
            return td_fail(error, TD_INVALID_ARGUMENT, "argument \"%.200s\" is given twice", name);
        items[at] = &job->arguments[i].value;
    }
    for (uint32_t i = 0; i < count; i++) {
        if (!items[i] && missing++ == 0)
            td_error_set(error, TD_INVALID_ARGUMENT, TD_FAULT_NONE, "missing argument");
        if (!items[i])
            td_error_append(error, "%s \"%s\"", missing > 1 ? "," : "",
                            signature->parameters[i].name);
    }
    return missing ? TD_INVALID_ARGUMENT : TD_OK;
}

td_status td_arguments_import(td_job *job, const td_signature *signature, td_value **out,
                              td_error *error) {
    uint32_t count = signature->parameter_count;
    const td_parameter *parameters = signature->parameters;
    const td_item **items = td_arena_new(&job->message.arena, const td_item *, count);
    td_value *values = *out = td_arena_new(&job->message.arena, td_value, count);
    if (!items || !values)
        return td_out_of_memory(error);
    td_status status = match(job, signature, items, error);
    if (status != TD_OK) {
        td_error_prepend(error, "%s(): ", signature->name);
        td_error_append(error, "; it takes (");
        for (uint32_t i = 0; i < count; i++)
            td_error_append(error, "%s%s", i ? ", " : "", parameters[i].name);
        td_error_append(error, ")");
    }
    for (uint32_t i = 0; i < count && status == TD_OK; i++) {
        status = import(job, parameters[i].type, parameters[i].dtype, items[i], &values[i], error);
        if (status != TD_OK)
            td_error_prepend(error, "%s(): argument \"%s\": ", signature->name, parameters[i].name);
    }
    for (uint32_t i = 0; i < count && status != TD_OK; i++)
        td_value_release(parameters[i].type, values[i]);
    return status;
}

/* ---- Results ---- */

typedef struct td_snapshots {
    td_loan loan;
    TD_VECTOR(void *) owners;
} td_snapshots;

static void end_snapshots(td_loan *loan) {
    td_snapshots *snapshots = (td_snapshots *)loan;
    for (size_t i = 0; i < snapshots->owners.count; i++)
        td_snapshot_release(snapshots->owners.items[i]);
    td_free(snapshots->owners.items);
    td_free(snapshots);
}

td_loan *td_result_loan(td_job *job) {
    return job->snapshots ? &job->snapshots->loan : NULL;
}

static td_status read_elements(td_job *job, td_tensor *tensor, const void **out, td_error *error) {
    if (!job->snapshots && (job->snapshots = td_new(td_snapshots, 1)))
        job->snapshots->loan = (td_loan){1, end_snapshots};
    td_snapshots *snapshots = job->snapshots;
    if (!snapshots || !td_vector_reserve(&snapshots->owners, 1))
        return td_out_of_memory(error);
    td_snapshot snapshot;
    TD_TRY(td_tensor_read(tensor, &snapshot, error));
    snapshots->owners.items[snapshots->owners.count++] = snapshot.owner;
    *out = snapshot.bytes.data;
    return TD_OK;
}

td_status td_tensor_export(td_job *job, td_tensor *tensor, td_item *out, td_error *error) {
    td_arena *arena = &job->message.arena;
    td_tensor_info info = td_tensor_describe(tensor);
    const int64_t *shape = td_arena_copy(arena, info.shape, info.rank, sizeof *shape);
    if (!shape)
        return td_out_of_memory(error);
    if (!job->options.keep) {
        *out = (td_item){TD_ITEM_TENSOR, .tensor = {info.dtype, info.rank, shape}};
        return read_elements(job, tensor, &out->tensor.data, error);
    }
    const char *device = td_tensor_device(tensor);
    device = td_arena_copy(arena, device, strlen(device), 1);
    if (!device || !td_vector_reserve(&job->kept, 1))
        return td_out_of_memory(error);
    *out = (td_item){TD_ITEM_ARRAY, .array = {info.dtype, info.rank, shape, device}};
    td_tensor *alias;
    TD_TRY(td_tensor_alias(tensor, &alias, error));
    job->kept.items[job->kept.count++] =
        (td_kept){alias, out, info.mark ? job->borrowed.items[info.mark - 1] : NULL};
    return TD_OK;
}

/* A list can hold one object many times over, so a small value can unfold into a vast result. */
static td_status spend(size_t *room, size_t bytes, td_error *error) {
    if (bytes > *room)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "the result is too large to send; return large data as tensors");
    *room -= bytes;
    return TD_OK;
}

static td_status export(td_job *job, const td_type *type, td_value value, size_t *room,
                        td_item *out, td_error *error) {
    td_arena *arena = &job->message.arena;
    switch (type->kind) {
    case TD_KIND_UNIT: *out = (td_item){TD_ITEM_UNIT}; return TD_OK;
    case TD_KIND_BOOL: *out = (td_item){TD_ITEM_BOOL, .boolean = value.i}; return TD_OK;
    case TD_KIND_INT: *out = (td_item){TD_ITEM_INT, .integer = value.i}; return TD_OK;
    case TD_KIND_FLOAT: *out = (td_item){TD_ITEM_FLOAT, .real = value.f}; return TD_OK;
    case TD_KIND_TENSOR: return td_tensor_export(job, (td_tensor *)value.object, out, error);
    case TD_KIND_STR:
        TD_TRY(spend(room, value.string->size, error));
        *out = (td_item){TD_ITEM_STR, .str.size = value.string->size};
        out->str.data = td_arena_copy(arena, value.string->data, value.string->size, 1);
        return out->str.data ? TD_OK : td_out_of_memory(error);
    default: break;
    }
    size_t count = value.list->count;
    TD_TRY(spend(room, count * sizeof(td_item), error));
    td_item *items = td_arena_new(arena, td_item, count);
    if (!items)
        return td_out_of_memory(error);
    *out = (td_item){type->kind == TD_KIND_LIST ? TD_ITEM_LIST : TD_ITEM_TUPLE,
                     .list = {items, count}};
    for (size_t i = 0; i < count; i++)
        TD_TRY(export(job, td_type_item(type, i), value.list->items[i], room, &items[i], error));
    return TD_OK;
}

td_status td_result_export(td_job *job, const td_type *type, td_value value, size_t room,
                           td_error *error) {
    return export(job, type, value, &room, &job->result.value, error);
}

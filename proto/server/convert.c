/* Between the items of messages and the values of the interpreter. */
#include "proto/server/job.h"
#include "runtime/module/types.h"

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
    enum { SEQUENCE = 1 << TD_ITEM_TUPLE | 1 << TD_ITEM_LIST };
    static const unsigned accepted[] = {[TD_KIND_UNIT] = 1 << TD_ITEM_UNIT,
                                        [TD_KIND_BOOL] = 1 << TD_ITEM_BOOL,
                                        [TD_KIND_INT] = 1 << TD_ITEM_INT,
                                        [TD_KIND_FLOAT] = NUMBER,
                                        [TD_KIND_STR] = 1 << TD_ITEM_STR,
                                        [TD_KIND_TENSOR] = NUMBER | 1 << TD_ITEM_BOOL |
                                                           1 << TD_ITEM_TENSOR | 1 << TD_ITEM_ARRAY,
                                        [TD_KIND_TUPLE] = SEQUENCE,
                                        [TD_KIND_LIST] = SEQUENCE,
                                        [TD_KIND_MAP] = 1 << TD_ITEM_MAP,
                                        [TD_KIND_SET] = SEQUENCE | 1 << TD_ITEM_SET,
                                        [TD_KIND_DEQUE] = SEQUENCE,
                                        [TD_KIND_OPTIONAL] = ~0U,
                                        [TD_KIND_RECORD] = SEQUENCE,
                                        [TD_KIND_VARIANT] = SEQUENCE};
    bool counted = type->kind == TD_KIND_TUPLE || type->kind == TD_KIND_RECORD;
    return type->kind < TD_COUNT_OF(accepted) && accepted[type->kind] >> item->kind & 1 &&
           (!counted || type->count == item->list.count);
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
                        td_value *out, td_error *error);

static td_status import_item(td_job *job, const td_type *type, const td_item *items, size_t index,
                             td_value *out, td_error *error) {
    td_status status = import(job, type, -1, &items[index], out, error);
    if (status != TD_OK)
        td_error_prepend(error, "item %zu: ", index);
    return status;
}

static td_status import_items(td_job *job, const td_item *items, td_cell *cell, td_error *error) {
    for (size_t i = 0, count = td_cell_count(cell); i < count; i++) {
        const td_type *type;
        td_value *place = td_cell_item(cell, i, &type);
        TD_TRY(import_item(job, type, items, i, place, error));
    }
    return TD_OK;
}

static td_status import_keyed(td_job *job, const td_type *type, const td_item *item, td_value *out,
                              td_error *error) {
    td_status status = td_map_create(&job->heap, type, out, error);
    for (size_t at = 0; at + type->count <= item->list.count && !status; at += type->count) {
        td_value entry[2] = {0};
        for (uint32_t i = 0; i < type->count && !status; i++)
            status = import_item(job, type->items[i], item->list.items, at + i, &entry[i], error);
        if (!status)
            status = td_map_put(out->map, entry[0], entry[1], error);
        for (uint32_t i = 0; i < type->count; i++)
            td_value_release(type->items[i], entry[i]);
    }
    return status;
}

/* The name of its case comes before its fields. */
static td_status import_variant(td_job *job, const td_type *type, const td_item *item,
                                td_value *out, td_error *error) {
    const td_item *name = item->list.items;
    for (uint32_t i = 0; item->list.count && name->kind == TD_ITEM_STR && i < type->count; i++) {
        const td_type *each = type->items[i];
        if (each->count + 1 == item->list.count &&
            strnlen(each->name, name->str.size + 1) == name->str.size &&
            !memcmp(each->name, name->str.data, name->str.size)) {
            TD_TRY(td_record_create(&job->heap, each, out, error));
            return import_items(job, name + 1, out->cell, error);
        }
    }
    return td_fail(error, TD_INVALID_ARGUMENT,
                   "expected the name of a case of %.200s, and then its fields", type->name);
}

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
    case TD_KIND_MAP:
    case TD_KIND_SET: return import_keyed(job, type, item, out, error);
    case TD_KIND_VARIANT: return import_variant(job, type, item, out, error);
    case TD_KIND_OPTIONAL:
        if (item->kind == TD_ITEM_UNIT)
            return TD_OK;
        if (td_optional_is_boxed(type)) {
            TD_TRY(td_record_create(&job->heap, type, out, error));
            out = out->record->fields;
        }
        return import(job, type->items[0], -1, item, out, error);
    case TD_KIND_RECORD: TD_TRY(td_record_create(&job->heap, type, out, error)); break;
    case TD_KIND_DEQUE:
        TD_TRY(td_deque_create(&job->heap, type, item->list.count, out, error));
        break;
    default: TD_TRY(td_list_create(&job->heap, type, item->list.count, out, error));
    }
    return import_items(job, item->list.items, out->cell, error);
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

typedef struct exporter {
    td_job *job;
    size_t room;
    int depth;
    td_error *error;
} exporter;

static td_status export(exporter *e, const td_type *type, td_value value, td_item *out);

static td_status export_text(exporter *e, const char *text, size_t size, td_item *out) {
    TD_TRY(spend(&e->room, size, e->error));
    *out =
        (td_item){TD_ITEM_STR, .str = {td_arena_copy(&e->job->message.arena, text, size, 1), size}};
    return out->str.data ? TD_OK : td_out_of_memory(e->error);
}

static td_status export_items(exporter *e, const td_type *whole, td_value value, td_item_kind kind,
                              td_item *out) {
    bool keyed = kind == TD_ITEM_MAP || kind == TD_ITEM_SET, named = whole->kind == TD_KIND_VARIANT;
    size_t count = keyed ? value.list->count * whole->count : named + td_cell_count(value.cell);
    if (e->depth++ == TD_MAX_NESTING)
        return td_fail(e->error, TD_LIMIT_EXCEEDED,
                       "the result nests more than %d deep, or holds itself", TD_MAX_NESTING);
    TD_TRY(spend(&e->room, count * sizeof(td_item), e->error));
    td_item *items = td_arena_new(&e->job->message.arena, td_item, count);
    if (!items)
        return td_out_of_memory(e->error);
    *out = (td_item){kind, .list = {items, count}};
    if (named)
        TD_TRY(export_text(e, value.cell->type->name, strlen(value.cell->type->name), items));
    const td_value *entry;
    for (size_t at = 0; keyed && (entry = td_map_next(value.map, &at));)
        for (uint32_t i = 0; i < whole->count; i++)
            TD_TRY(export(e, whole->items[i], entry[i], items++));
    for (size_t i = named; !keyed && i < count; i++) {
        const td_type *type;
        entry = td_cell_item(value.cell, i - named, &type);
        TD_TRY(export(e, type, *entry, &items[i]));
    }
    e->depth--;
    return TD_OK;
}

static td_status export(exporter *e, const td_type *type, td_value value, td_item *out) {
    for (; type->kind == TD_KIND_OPTIONAL && value.object; type = type->items[0])
        value = td_optional_item(type, value);
    switch (type->kind) {
    case TD_KIND_OPTIONAL:
    case TD_KIND_UNIT: *out = (td_item){TD_ITEM_UNIT}; return TD_OK;
    case TD_KIND_BOOL: *out = (td_item){TD_ITEM_BOOL, .boolean = value.i}; return TD_OK;
    case TD_KIND_INT: *out = (td_item){TD_ITEM_INT, .integer = value.i}; return TD_OK;
    case TD_KIND_FLOAT: *out = (td_item){TD_ITEM_FLOAT, .real = value.f}; return TD_OK;
    case TD_KIND_TENSOR: return td_tensor_export(e->job, (td_tensor *)value.object, out, e->error);
    case TD_KIND_STR: return export_text(e, value.string->data, value.string->size, out);
    case TD_KIND_LIST:
    case TD_KIND_DEQUE: return export_items(e, type, value, TD_ITEM_LIST, out);
    case TD_KIND_TUPLE:
    case TD_KIND_RECORD:
    case TD_KIND_VARIANT: return export_items(e, type, value, TD_ITEM_TUPLE, out);
    case TD_KIND_MAP: return export_items(e, type, value, TD_ITEM_MAP, out);
    case TD_KIND_SET: return export_items(e, type, value, TD_ITEM_SET, out);
    default:
        return td_fail(e->error, TD_UNSUPPORTED, "a value of type %s cannot be sent to a client",
                       td_kind_name(type->kind));
    }
}

td_status td_result_export(td_job *job, const td_type *type, td_value value, size_t room,
                           td_error *error) {
    return export(&(exporter){job, room, .error = error}, type, value, &job->result.value);
}

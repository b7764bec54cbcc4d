/* The wire forms of what calls take and give. */
#include "proto/wire/values.h"

#include "proto/wire/parts.h"
#include "runtime/base/dtype.h"

#include <string.h>

/* ---- Items ---- */

/* The key under which the items of such a value travel. */
static const char *const wrappers[] = {
    [TD_ITEM_TUPLE] = "tuple", [TD_ITEM_MAP] = "map", [TD_ITEM_SET] = "set"};

static void put_items(td_writer *writer, const char *key, const td_item *list) {
    td_put_array(writer, key, list->list.count);
    for (size_t i = 0; i < list->list.count; i++)
        td_put_item(writer, NULL, &list->list.items[i]);
}

void td_put_layout(td_writer *writer, td_dtype dtype, int rank, const int64_t *shape) {
    td_put_text(writer, "dtype", td_dtype_name(dtype));
    td_put_array(writer, "shape", (size_t)rank);
    for (int axis = 0; axis < rank; axis++)
        td_put_int(writer, NULL, shape[axis]);
}

static void put_map(td_writer *writer, const char *key, const td_item *item) {
    size_t outer = td_put_open(writer, key);
    if (item->kind < TD_COUNT_OF(wrappers) && wrappers[item->kind]) {
        put_items(writer, wrappers[item->kind], item);
    } else if (item->kind == TD_ITEM_TENSOR) {
        td_put_layout(writer, item->tensor.dtype, item->tensor.rank, item->tensor.shape);
        td_put_tensor_data(writer, item);
    } else {
        td_put_count(writer, "handle", item->array.handle);
        if (writer->describes_arrays) {
            td_put_layout(writer, item->array.dtype, item->array.rank, item->array.shape);
            td_put_text(writer, "device", item->array.device);
        }
    }
    td_put_close(writer, outer);
}

void td_put_item(td_writer *writer, const char *key, const td_item *item) {
    switch (item->kind) {
    case TD_ITEM_UNIT: td_put_nil(writer, key); break;
    case TD_ITEM_BOOL: td_put_bool(writer, key, item->boolean); break;
    case TD_ITEM_INT: td_put_int(writer, key, item->integer); break;
    case TD_ITEM_FLOAT: td_put_real(writer, key, item->real); break;
    case TD_ITEM_STR: td_put_str(writer, key, item->str.data, item->str.size); break;
    case TD_ITEM_LIST: put_items(writer, key, item); break;
    default: put_map(writer, key, item);
    }
}

int td_get_dtype(td_message *message, const td_datum *map) {
    const char *name = td_get_text(message, map, "dtype", NULL);
    td_dtype dtype;
    if (name && td_dtype_parse(name, strlen(name), &dtype))
        return dtype;
    if (name)
        td_message_reject(message, TD_INVALID_ARGUMENT, "\"%.40s\" is no element type", name);
    return -1;
}

td_item td_get_layout(td_message *message, const td_datum *map, size_t *size) {
    int dtype = td_get_dtype(message, map);
    const td_datum *sizes = td_get(message, map, "shape", TD_DATUM_ARRAY);
    if (dtype < 0 || !sizes) {
        td_message_reject(message, TD_PROTOCOL_ERROR,
                          "a map that is a value needs \"tuple\", \"handle\", or \"dtype\" and "
                          "\"shape\"");
        return (td_item){0};
    }
    if (sizes->size > TD_MAX_RANK) {
        td_message_reject(message, TD_LIMIT_EXCEEDED, "a tensor has 0 to %d axes, not %u",
                          TD_MAX_RANK, sizes->size);
        return (td_item){0};
    }
    int rank = (int)sizes->size;
    int64_t *shape = td_message_allocate(message, sizes->size, sizeof *shape);
    if (!shape)
        return (td_item){0};
    for (int axis = 0; axis < rank; axis++)
        shape[axis] = sizes->items[axis].kind == TD_DATUM_INT ? sizes->items[axis].integer : -1;
    if (td_shape_bytes(dtype, rank, shape, size))
        return (td_item){TD_ITEM_TENSOR, .tensor = {dtype, rank, shape}};
    td_message_reject(message, TD_SHAPE_ERROR, "no tensor can have the shape %s",
                      td_shape_spell(rank, shape).text);
    return (td_item){0};
}

static td_item get_tensor(td_message *message, const td_datum *map) {
    size_t size = 0;
    td_item item = td_get_layout(message, map, &size);
    td_span *span = td_message_allocate(message, 1, sizeof *span);
    if (!span || item.kind != TD_ITEM_TENSOR)
        return (td_item){0};
    *span = td_get_span(message, size);
    item.tensor.data = span;
    return item;
}

static td_item get_array(td_message *message, const td_datum *map) {
    size_t size;
    td_item layout =
        td_datum_find(map, "shape") ? td_get_layout(message, map, &size) : (td_item){0};
    td_item item = {TD_ITEM_ARRAY, .array = {.device = td_get_text(message, map, "device", ""),
                                             .handle = td_get_count(message, map, "handle")}};
    if (layout.kind == TD_ITEM_TENSOR) {
        item.array.dtype = layout.tensor.dtype;
        item.array.rank = layout.tensor.rank;
        item.array.shape = layout.tensor.shape;
    }
    return item;
}

static td_item get_items(td_message *message, td_item_kind kind, const td_datum *array) {
    td_item *items = td_message_allocate(message, array->size, sizeof *items);
    if (!items)
        return (td_item){0};
    for (size_t i = 0; i < array->size && message->status == TD_OK; i++)
        items[i] = td_get_item(message, &array->items[i]);
    return (td_item){kind, .list = {items, array->size}};
}

td_item td_get_item(td_message *message, const td_datum *datum) {
    const td_datum *fields;
    switch (datum ? datum->kind : TD_DATUM_NIL) {
    case TD_DATUM_NIL: break;
    case TD_DATUM_BOOL: return (td_item){TD_ITEM_BOOL, .boolean = datum->integer};
    case TD_DATUM_INT: return (td_item){TD_ITEM_INT, .integer = datum->integer};
    case TD_DATUM_FLOAT: return (td_item){TD_ITEM_FLOAT, .real = datum->real};
    case TD_DATUM_STR: return (td_item){TD_ITEM_STR, .str = {datum->data, datum->size}};
    case TD_DATUM_ARRAY: return get_items(message, TD_ITEM_LIST, datum);
    case TD_DATUM_MAP:
        for (td_item_kind kind = TD_ITEM_TUPLE; kind < TD_COUNT_OF(wrappers); kind++) {
            fields = wrappers[kind] ? td_get(message, datum, wrappers[kind], TD_DATUM_ARRAY) : NULL;
            if (fields && kind == TD_ITEM_MAP && fields->size % 2)
                td_message_reject(message, TD_PROTOCOL_ERROR, "a map's last key has no value");
            else if (fields)
                return get_items(message, kind, fields);
        }
        return td_datum_find(datum, "handle") ? get_array(message, datum)
                                              : get_tensor(message, datum);
    case TD_DATUM_LARGE:
        td_message_reject(message, TD_INVALID_ARGUMENT,
                          "an integer does not fit in 64 signed bits");
        break;
    default: td_message_reject(message, TD_PROTOCOL_ERROR, "a bin or an extension is not a value");
    }
    return (td_item){0};
}

void td_received_normalize(const td_item *tensor, uint8_t *elements) {
    size_t size = tensor->tensor.dtype == TD_BOOL ? td_item_bytes(tensor) : 0;
    for (size_t i = 0; i < size; i++)
        elements[i] = elements[i] != 0;
}

void td_received_move(td_message *message, const td_item *tensor, void *out) {
    td_span_move(message, *(const td_span *)tensor->tensor.data, out);
    td_received_normalize(tensor, out);
}

void td_received_copy(const td_message *message, const td_item *tensor, void *out) {
    td_span_copy(message, *(const td_span *)tensor->tensor.data, out);
    td_received_normalize(tensor, out);
}

/* ---- Requests ---- */

void td_put_arguments(td_writer *writer, const td_argument *arguments, size_t count) {
    size_t named = 0;
    for (size_t i = 0; i < count; i++)
        named += arguments[i].name != NULL;
    if (named < count)
        td_put_array(writer, "args", count - named);
    for (size_t i = 0; i < count; i++)
        if (!arguments[i].name)
            td_put_item(writer, NULL, &arguments[i].value);
    if (named > 0)
        td_put_pairs(writer, "named", named);
    for (size_t i = 0; i < count; i++) {
        if (arguments[i].name) {
            td_put_text(writer, NULL, arguments[i].name);
            td_put_item(writer, NULL, &arguments[i].value);
        }
    }
}

td_argument *td_get_arguments(td_message *message, size_t *count) {
    const td_datum *placed = td_get(message, &message->header, "args", TD_DATUM_ARRAY);
    const td_datum *named = td_get(message, &message->header, "named", TD_DATUM_MAP);
    size_t placed_count = placed ? placed->size : 0, named_count = named ? named->size : 0;
    td_argument *arguments =
        td_message_allocate(message, placed_count + named_count, sizeof *arguments);
    *count = arguments ? placed_count + named_count : 0;
    for (size_t i = 0; arguments && i < placed_count; i++)
        arguments[i].value = td_get_item(message, &placed->items[i]);
    for (size_t i = 0; arguments && i < named_count; i++)
        arguments[placed_count + i] =
            (td_argument){td_datum_text(message, &named->items[2 * i], "a key of named"),
                          td_get_item(message, &named->items[2 * i + 1])};
    return arguments;
}

void td_put_options(td_writer *writer, const td_request_options *options) {
    if (options->device)
        td_put_text(writer, "device", options->device);
    if (options->strict)
        td_put_bool(writer, "strict", true);
    if (options->keep)
        td_put_bool(writer, "keep", true);
    if (options->report)
        td_put_bool(writer, "report", true);
    if (options->trace)
        td_put_bool(writer, "trace", true);
    if (options->timeout != 0)
        td_put_real(writer, "timeout", options->timeout);
    if (options->batch) {
        td_put_count(writer, "batch", options->batch);
        td_put_real(writer, "batch_delay", options->batch_delay);
    }
    if (options->budget)
        td_put_count(writer, "budget", options->budget);
}

td_request_options td_get_options(td_message *message) {
    const td_datum *header = &message->header;
    return (td_request_options){.device = td_get_text(message, header, "device", "auto"),
                                .strict = td_get_bool(message, header, "strict"),
                                .keep = td_get_bool(message, header, "keep"),
                                .report = td_get_bool(message, header, "report") ||
                                          td_get_bool(message, header, "trace"),
                                .trace = td_get_bool(message, header, "trace"),
                                .timeout = td_get_seconds(message, header, "timeout"),
                                .budget = td_get_count(message, header, "budget"),
                                .batch = td_get_count(message, header, "batch"),
                                .batch_delay = td_get_seconds(message, header, "batch_delay")};
}

/* ---- Replies ---- */

static void put_events(td_writer *writer, const td_result *result) {
    td_put_array(writer, "events", result->event_count);
    for (size_t i = 0; i < result->event_count; i++) {
        const td_report_event *event = &result->events[i];
        size_t outer = td_put_open(writer, NULL);
        if (event->step == TD_TRANSFER)
            td_put_count(writer, "bytes", event->bytes);
        else
            td_put_count(writer, "step", event->step);
        td_put_real(writer, "start", event->start);
        td_put_real(writer, "seconds", event->seconds);
        td_put_close(writer, outer);
    }
}

static void get_events(td_message *message, const td_datum *report, td_result *result) {
    const td_datum *list = td_get(message, report, "events", TD_DATUM_ARRAY);
    td_report_event *events =
        list ? td_message_allocate(message, list->size, sizeof *events) : NULL;
    for (size_t i = 0; events && i < list->size; i++) {
        const td_datum *event = &list->items[i];
        uint64_t step = td_get_count(message, event, "step");
        events[result->event_count++] = (td_report_event){
            td_datum_find(event, "step") && step < result->step_count ? step : TD_TRANSFER,
            td_get_seconds(message, event, "start"), td_get_seconds(message, event, "seconds"),
            td_get_count(message, event, "bytes")};
    }
    result->events = events;
}

void td_put_result(td_writer *writer, const td_result *result, bool report) {
    writer->describes_arrays = true;
    td_put_item(writer, "result", &result->value);
    if (!report)
        return;
    size_t header = td_put_open(writer, "report");
    td_put_count(writer, "units", result->units);
    td_put_real(writer, "seconds", result->seconds);
    td_put_count(writer, "planned", result->planned);
    td_put_count(writer, "compiled", result->compiled);
    td_put_array(writer, "steps", result->step_count);
    for (size_t i = 0; i < result->step_count; i++) {
        const td_result_step *step = &result->steps[i];
        size_t outer = td_put_open(writer, NULL);
        td_put_text(writer, "device", step->device);
        td_put_text(writer, "operations", step->operations);
        td_put_text(writer, "reason", step->reason);
        td_put_count(writer, "runs", step->runs);
        td_put_real(writer, "seconds", step->seconds);
        td_put_count(writer, "bytes", step->bytes);
        if (step->source)
            td_put_text(writer, "source", step->source);
        td_put_close(writer, outer);
    }
    td_put_count(writer, "memory", result->memory);
    td_put_count(writer, "transferred", result->transferred);
    put_events(writer, result);
    td_put_close(writer, header);
}

td_result td_get_result(td_message *message) {
    const td_datum *report = td_get(message, &message->header, "report", TD_DATUM_MAP);
    const td_datum *list = td_get(message, report, "steps", TD_DATUM_ARRAY);
    td_result_step *steps = list ? td_message_allocate(message, list->size, sizeof *steps) : NULL;
    for (size_t i = 0; steps && i < list->size; i++) {
        const td_datum *step = &list->items[i];
        steps[i] = (td_result_step){.device = td_get_text(message, step, "device", ""),
                                    .operations = td_get_text(message, step, "operations", ""),
                                    .reason = td_get_text(message, step, "reason", ""),
                                    .runs = td_get_count(message, step, "runs"),
                                    .seconds = td_get_seconds(message, step, "seconds"),
                                    .bytes = td_get_count(message, step, "bytes"),
                                    .source = td_get_text(message, step, "source", NULL)};
    }
    td_result result = {.value = td_get_item(message, td_datum_find(&message->header, "result")),
                        .units = td_get_count(message, report, "units"),
                        .seconds = td_get_seconds(message, report, "seconds"),
                        .planned = td_get_count(message, report, "planned"),
                        .compiled = td_get_count(message, report, "compiled"),
                        .step_count = steps ? list->size : 0,
                        .steps = steps,
                        .memory = td_get_count(message, report, "memory"),
                        .transferred = td_get_count(message, report, "transferred")};
    get_events(message, report, &result);
    return result;
}

void td_put_offer(td_writer *writer, const td_region_offer *offer) {
    size_t header = td_put_open(writer, "region");
    td_put_count(writer, "process", offer->process);
    td_put_count(writer, "descriptor", offer->descriptor);
    td_put_count(writer, "slots", offer->slots);
    td_put_text(writer, "name", offer->name);
    td_put_close(writer, header);
}

bool td_get_offer(td_message *message, td_region_offer *out) {
    const td_datum *map = td_get(message, &message->header, "region", TD_DATUM_MAP);
    *out = (td_region_offer){td_get_count(message, map, "process"),
                             td_get_count(message, map, "descriptor"),
                             td_get_count(message, map, "slots")};
    *stpncpy(out->name, td_get_text(message, map, "name", ""), sizeof out->name - 1) = 0;
    return out->slots > 0;
}

void td_put_output(td_writer *writer, const td_output *entries, size_t count) {
    td_put_array(writer, "output", count);
    for (size_t i = 0; i < count; i++) {
        td_put_array(writer, NULL, 2);
        td_put_int(writer, NULL, entries[i].level);
        td_put_str(writer, NULL, entries[i].text, entries[i].size);
    }
}

td_output *td_get_output(td_message *message, size_t *count) {
    const td_datum *list = td_get(message, &message->header, "output", TD_DATUM_ARRAY);
    td_output *entries = list ? td_message_allocate(message, list->size, sizeof *entries) : NULL;
    *count = 0;
    for (size_t i = 0; entries && i < list->size; i++) {
        const td_datum *pair = list->items[i].kind == TD_DATUM_ARRAY && list->items[i].size >= 2
                                   ? list->items[i].items
                                   : NULL;
        if (pair && pair[0].kind == TD_DATUM_INT && (uint64_t)pair[0].integer <= TD_OUTPUT_MOST &&
            pair[1].kind == TD_DATUM_STR)
            entries[(*count)++] = (td_output){(int)pair[0].integer, pair[1].data, pair[1].size};
    }
    return entries;
}

void td_put_error(td_writer *writer, const td_error *error) {
    size_t header = td_put_open(writer, "error");
    td_put_text(writer, "status", td_status_name(error->status));
    td_put_text(writer, "fault", td_fault_name(error->fault));
    td_put_text(writer, "message", error->message);
    td_put_close(writer, header);
}

td_status td_get_error(td_message *message, td_error *error) {
    const td_datum *map = td_datum_find(&message->header, "error");
    if (!map)
        return TD_OK;
    const char *status_name = td_get_text(message, map, "status", "");
    const char *fault_name = td_get_text(message, map, "fault", "");
    td_status status = TD_INTERNAL_ERROR; /* for a name that a later version added */
    td_fault fault = TD_FAULT_NONE;
    for (td_status known = TD_OK + 1; known < TD_STATUS_COUNT; known++)
        if (!strcmp(status_name, td_status_name(known)))
            status = known;
    for (td_fault known = 0; known < TD_FAULT_COUNT; known++)
        if (!strcmp(fault_name, td_fault_name(known)))
            fault = known;
    td_error_set(error, status, fault, "%s", td_get_text(message, map, "message", ""));
    return status;
}

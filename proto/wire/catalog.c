/* The wire forms of devices, of the status and of modules' signatures. */
#include "proto/wire/catalog.h"

/* Finds an array, and makes room for what is read from its items. */
static void *get_list(td_message *message, const td_datum *map, const char *key, size_t item_size,
                      const td_datum **items, size_t *count) {
    const td_datum *array = td_get(message, map, key, TD_DATUM_ARRAY);
    void *memory = array ? td_message_allocate(message, array->size, item_size) : NULL;
    *items = memory ? array->items : NULL;
    *count = memory ? array->size : 0;
    return memory;
}

void td_put_devices(td_writer *writer, const td_remote_devices *devices) {
    td_put_array(writer, "devices", devices->count);
    for (size_t i = 0; i < devices->count; i++) {
        const td_remote_device *device = &devices->devices[i];
        size_t outer = td_put_open(writer, NULL);
        td_put_text(writer, "id", device->id);
        td_put_text(writer, "kind", device->kind);
        td_put_text(writer, "name", device->name);
        td_put_text(writer, "driver", device->driver);
        td_put_bool(writer, "software", device->software);
        td_put_count(writer, "compute_units", device->compute_units);
        td_put_count(writer, "memory_bytes", device->memory_bytes);
        td_put_count(writer, "max_buffer_bytes", device->max_buffer_bytes);
        td_put_close(writer, outer);
    }
    td_put_array(writer, "notes", devices->note_count);
    for (size_t i = 0; i < devices->note_count; i++)
        td_put_text(writer, NULL, devices->notes[i]);
}

td_remote_devices td_get_devices(td_message *message) {
    td_remote_devices out;
    const td_datum *header = &message->header, *nodes;
    td_remote_device *devices =
        get_list(message, header, "devices", sizeof *devices, &nodes, &out.count);
    for (size_t i = 0; i < out.count; i++)
        devices[i] = (td_remote_device){
            .id = td_get_text(message, &nodes[i], "id", ""),
            .kind = td_get_text(message, &nodes[i], "kind", ""),
            .name = td_get_text(message, &nodes[i], "name", ""),
            .driver = td_get_text(message, &nodes[i], "driver", ""),
            .software = td_get_bool(message, &nodes[i], "software"),
            .compute_units = td_get_count(message, &nodes[i], "compute_units"),
            .memory_bytes = td_get_count(message, &nodes[i], "memory_bytes"),
            .max_buffer_bytes = td_get_count(message, &nodes[i], "max_buffer_bytes")};
    const char **notes = get_list(message, header, "notes", sizeof *notes, &nodes, &out.note_count);
    for (size_t i = 0; i < out.note_count; i++)
        notes[i] = td_datum_text(message, &nodes[i], "notes");
    out.devices = devices;
    out.notes = notes;
    return out;
}

void td_put_status(td_writer *writer, const td_remote_status *status) {
    td_put_text(writer, "server", status->server);
    td_put_array(writer, "figures", status->count);
    for (const td_remote_figure *at = status->figures; at < status->figures + status->count; at++) {
        size_t outer = td_put_open(writer, NULL);
        td_put_text(writer, "name", at->name);
        if (at->of)
            td_put_text(writer, "of", at->of);
        td_put_real(writer, "value", at->value);
        td_put_close(writer, outer);
    }
}

td_remote_status td_get_status(td_message *message) {
    const td_datum *header = &message->header, *items;
    td_remote_status out = {td_get_text(message, header, "server", "")};
    td_remote_figure *figures =
        get_list(message, header, "figures", sizeof *figures, &items, &out.count);
    for (size_t i = 0; i < out.count; i++)
        figures[i] = (td_remote_figure){td_get_text(message, &items[i], "name", ""),
                                        td_get_text(message, &items[i], "of", NULL),
                                        td_get_seconds(message, &items[i], "value")};
    out.figures = figures;
    return out;
}

static void put_parameter(td_writer *writer, const td_parameter *parameter) {
    size_t outer = td_put_open(writer, NULL);
    td_text type = {0};
    td_type_spell(parameter->type, &type);
    writer->header.failed |= type.failed;
    td_put_text(writer, "name", parameter->name);
    td_put_str(writer, "type", type.data, type.size);
    td_text_free(&type);
    bool is_tensor = parameter->type->kind == TD_KIND_TENSOR;
    if (is_tensor && parameter->dtype >= 0)
        td_put_text(writer, "dtype", td_dtype_name(parameter->dtype));
    if (is_tensor && parameter->rank >= 0)
        td_put_array(writer, "shape", (size_t)parameter->rank);
    for (int axis = 0; is_tensor && axis < parameter->rank; axis++) {
        if (parameter->shape[axis] >= 0)
            td_put_int(writer, NULL, parameter->shape[axis]);
        else if (parameter->axis_names[axis])
            td_put_text(writer, NULL, parameter->axis_names[axis]);
        else
            td_put_nil(writer, NULL);
    }
    td_put_close(writer, outer);
}

static td_remote_parameter get_parameter(td_message *message, const td_datum *map) {
    const td_datum *shape = td_get(message, map, "shape", TD_DATUM_ARRAY);
    td_remote_parameter out = {.name = td_get_text(message, map, "name", ""),
                               .type = td_get_text(message, map, "type", ""),
                               .dtype = td_get_dtype(message, map),
                               .rank = shape && shape->size <= TD_MAX_RANK ? (int)shape->size : -1};
    for (int axis = 0; axis < out.rank; axis++) {
        const td_datum *size = &shape->items[axis];
        out.shape[axis] = size->kind == TD_DATUM_INT ? size->integer : -1;
        out.axis_names[axis] = size->kind == TD_DATUM_STR ? size->data : NULL;
    }
    return out;
}

static void put_parameters(td_writer *writer, const char *key, const td_parameter *parameters,
                           size_t count) {
    td_put_array(writer, key, count);
    for (size_t i = 0; i < count; i++)
        put_parameter(writer, &parameters[i]);
}

static const td_remote_parameter *get_parameters(td_message *message, const td_datum *function,
                                                 const char *key, size_t *count) {
    const td_datum *nodes;
    td_remote_parameter *out = get_list(message, function, key, sizeof *out, &nodes, count);
    for (size_t i = 0; i < *count; i++)
        out[i] = get_parameter(message, &nodes[i]);
    return out;
}

static void put_functions(td_writer *writer, const td_module *module) {
    uint32_t count = td_module_function_count(module), exported = 0;
    for (uint32_t i = 0; i < count; i++)
        exported += td_module_signature(module, i)->exported;
    td_put_array(writer, "functions", exported);
    for (uint32_t i = 0; i < count; i++) {
        const td_signature *signature = td_module_signature(module, i);
        if (!signature->exported)
            continue;
        size_t outer = td_put_open(writer, NULL);
        td_put_text(writer, "name", signature->name);
        put_parameters(writer, "parameters", signature->parameters, signature->parameter_count);
        put_parameters(writer, "results", signature->results, signature->result_count);
        td_put_bool(writer, "writes_tensors", signature->writes_tensors);
        td_put_close(writer, outer);
    }
}

void td_put_module(td_writer *writer, const td_module *module, const char *hash) {
    td_put_text(writer, "module", hash);
    td_put_text(writer, "name", td_module_name(module));
    put_functions(writer, module);
    const char *key, *value;
    uint32_t count = 0;
    while (td_module_metadata(module, count, &key, &value))
        count++;
    td_put_pairs(writer, "metadata", count);
    for (uint32_t i = 0; td_module_metadata(module, i, &key, &value); i++) {
        td_put_text(writer, NULL, key);
        td_put_text(writer, NULL, value);
    }
}

td_remote_module td_get_module(td_message *message) {
    const td_datum *header = &message->header, *nodes;
    td_remote_module out = {.name = td_get_text(message, header, "name", ""),
                            .hash = td_get_text(message, header, "module", "")};
    td_remote_function *functions =
        get_list(message, header, "functions", sizeof *functions, &nodes, &out.function_count);
    for (size_t i = 0; i < out.function_count; i++) {
        td_remote_function *f = &functions[i];
        f->name = td_get_text(message, &nodes[i], "name", "");
        f->parameters = get_parameters(message, &nodes[i], "parameters", &f->parameter_count);
        f->results = get_parameters(message, &nodes[i], "results", &f->result_count);
        f->writes_tensors = td_get_bool(message, &nodes[i], "writes_tensors");
    }
    const td_datum *pairs = td_get(message, header, "metadata", TD_DATUM_MAP);
    td_remote_attribute *metadata =
        pairs ? td_message_allocate(message, pairs->size, sizeof *metadata) : NULL;
    out.metadata_count = metadata ? pairs->size : 0;
    for (size_t i = 0; i < out.metadata_count; i++) {
        metadata[i].key = td_datum_text(message, &pairs->items[2 * i], "metadata");
        metadata[i].value = td_datum_text(message, &pairs->items[2 * i + 1], "metadata");
    }
    out.functions = functions;
    out.metadata = metadata;
    return out;
}

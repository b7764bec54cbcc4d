/* Whatever the verifier accepts runs within its budget and its account, and crashes nothing. */
#include "runtime/asm/assembly.h"
#include "runtime/module/tables.h"
#include "sched/engine/engine.h"
#include "tests/fuzz/fuzz.h"

/* There is no deadline, so work that escapes the budget ends in libFuzzer's timeout. */
enum { BUDGET = 20000, SLICE = 3000, HEAP_BYTES = 1 << 20, MOST_ARGUMENT_BYTES = 1 << 18 };

static td_engine *engine;
static const td_device_calls *cpu_calls;
static uint8_t dirt;

/* A result that changes with the dirt shows memory that was read before it was written. */
static td_status allocate_dirty(td_device *device, td_buffer *buffer, td_error *problem) {
    TD_TRY(cpu_calls->allocate(device, buffer, problem));
    memset(buffer->host, dirt, buffer->capacity);
    return TD_OK;
}

void prepare(void) {
    static td_device_calls calls;
    REQUIRE(td_engine_create(1, &engine, &error) == TD_OK);
    td_device *cpu = td_engine_cpu(engine);
    cpu_calls = cpu->calls;
    calls = *cpu_calls;
    calls.allocate = allocate_dirty;
    cpu->calls = &calls;
}

static void add_program(td_bytes text) {
    td_text bytes = {0};
    td_module *module = NULL;
    if (td_assemble(&(td_assembly){text, "seed"}, &bytes, &error) == TD_OK &&
        td_module_load(td_text_bytes(&bytes), &module, &error) == TD_OK)
        add_seed(td_text_bytes(&bytes));
    td_module_release(module);
    td_text_free(&bytes);
}

void sow(void) {
    each_program(add_program);
}

size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t most, unsigned seed) {
    size_t edited = mutate_module(data, size, most, seed, true);
    return edited ? edited : LLVMFuzzerMutate(data, size, most);
}

static bool make_tensor(const td_parameter *declared, td_value *out) {
    td_dtype dtype = declared && declared->dtype >= 0 ? (td_dtype)declared->dtype : TD_FLOAT32;
    bool shaped = declared && declared->rank >= 0;
    int rank = shaped ? declared->rank : 2;
    int64_t shape[TD_MAX_RANK];
    for (int axis = 0; axis < rank; axis++)
        shape[axis] = shaped && declared->shape[axis] >= 0 ? declared->shape[axis] : 3;
    size_t size;
    td_tensor *tensor;
    void *data;
    if (!td_shape_bytes(dtype, rank, shape, &size) || size > MOST_ARGUMENT_BYTES ||
        !worked(td_tensor_create(engine, dtype, rank, shape, &tensor, &data, &error)))
        return false;
    /* Small numbers, which serve as indices, and then extreme ones, which as floats are NaN. */
    static const int64_t pattern[] = {0, 1, 2, 0x3FF000003F800000, -1, INT64_MIN, INT64_MAX};
    for (size_t done = 0; done < size; done += sizeof pattern)
        memcpy((char *)data + done, pattern, TD_MIN(sizeof pattern, size - done));
    for (size_t i = 0; dtype == TD_BOOL && i < size; i++)
        ((uint8_t *)data)[i] = i % 3 != 0;
    out->object = (td_object *)tensor;
    return true;
}

/* On failure *out is still something to release. */
static bool make_value(td_heap *heap, const td_type *type, const td_parameter *declared,
                       td_value *out) {
    switch (type->kind) {
    case TD_KIND_BOOL: out->i = 1; return true;
    case TD_KIND_INT: out->i = 3; return true;
    case TD_KIND_FLOAT: out->f = 1.5; return true;
    case TD_KIND_STR: return worked(td_string_create(heap, "naïve", 6, out, &error));
    case TD_KIND_TENSOR: return make_tensor(declared, out);
    case TD_KIND_TUPLE:
    case TD_KIND_LIST: {
        size_t count = type->kind == TD_KIND_TUPLE ? type->count : 2;
        bool made = worked(td_list_create(heap, type, count, out, &error));
        for (size_t i = 0; made && i < count; i++)
            made = make_value(heap, td_type_item(type, i), NULL, &out->list->items[i]);
        return made;
    }
    case TD_KIND_MAP:
    case TD_KIND_SET: return worked(td_map_create(heap, type, out, &error));
    case TD_KIND_DEQUE: return worked(td_deque_create(heap, type, 0, out, &error));
    default: return type->kind == TD_KIND_OPTIONAL || !td_type_is_object(type);
    }
}

/* Lists may hold each other many times over, so only `left` values are read. */
static void read_value(const td_type *type, td_value value, int *left, td_text *out) {
    --*left;
    if (type->kind == TD_KIND_TENSOR) {
        td_snapshot snapshot;
        if (!worked(td_tensor_read((td_tensor *)value.object, &snapshot, &error))) {
            out->failed = true;
            return;
        }
        td_text_append(out, snapshot.bytes.data, snapshot.bytes.size);
        td_snapshot_release(snapshot.owner);
    } else if (type->kind == TD_KIND_STR) {
        td_text_append(out, value.string->data, value.string->size);
    } else if (type->kind == TD_KIND_OPTIONAL) {
        if (value.object)
            read_value(type->items[0], td_optional_item(type, value), left, out);
    } else if (type->kind == TD_KIND_MAP || type->kind == TD_KIND_SET) {
        const td_value *entry;
        for (size_t at = 0; *left > 0 && (entry = td_map_next(value.map, &at));)
            for (uint32_t i = 0; i < type->count; i++)
                read_value(type->items[i], entry[i], left, out);
    } else if (type->kind == TD_KIND_TUPLE || type->kind == TD_KIND_LIST ||
               type->kind == TD_KIND_DEQUE || type->kind == TD_KIND_RECORD ||
               type->kind == TD_KIND_VARIANT) {
        for (size_t i = 0; *left > 0 && i != td_cell_count(value.cell); i++) {
            td_value item = *td_cell_item(value.cell, i, &type);
            read_value(type, item, left, out);
        }
    } else if (!td_type_is_object(type)) {
        td_text_append(out, &value, sizeof value);
    }
}

/* True if `out` has the result. */
static bool call(td_instance *instance, uint32_t function, td_text *out) {
    const td_signature *signature = td_module_signature(td_instance_module(instance), function);
    td_heap heap = {.limit = HEAP_BYTES};
    td_value arguments[TD_MAX_PARAMETERS] = {0}, result;
    bool going = true, finished = false;
    for (uint32_t i = 0; going && i < signature->parameter_count; i++) {
        const td_parameter *parameter = &signature->parameters[i];
        going = make_value(&heap, parameter->type, parameter, &arguments[i]);
    }
    for (uint32_t i = 0; !going && i < signature->parameter_count; i++)
        td_value_release(signature->parameters[i].type, arguments[i]);

    td_task_options options = {"cpu", .report = true, .budget = BUDGET, .max_depth = 50, &heap};
    td_task *task = NULL;
    going = going && worked(td_task_create(instance, function, arguments, &options, &task, &error));
    while (going && !finished)
        going = worked(td_task_run(task, SLICE, &finished, &result, &error));
    if (going) {
        read_value(signature->returns, result, &(int){64}, out);
        td_value_release(signature->returns, result);
    }
    td_task_destroy(task);
    REQUIRE(heap.used == 0);
    return going && !out->failed;
}

static bool reads_the_clock(const td_module *module) {
    for (uint32_t f = 0; f < module->function_count; f++)
        for (uint32_t i = 0; i < module->functions[f].instruction_count; i++)
            if (module->functions[f].instructions[i].info->opcode == TD_OP_GPU_EVENT_ELAPSED)
                return true;
    return false;
}

/* The second call replays the plans of the first. */
static void call_twice(td_instance *instance, uint32_t function) {
    td_text results[2] = {0};
    bool both = true;
    for (int round = 0; round < 2 && both; round++) {
        dirt = round ? 0xFF : 0x01;
        td_buffer_pool_drain(td_engine_cpu(engine));
        both = call(instance, function, &results[round]);
    }
    if (both && !reads_the_clock(td_instance_module(instance)))
        REQUIRE(same_bytes(td_text_bytes(&results[0]), td_text_bytes(&results[1])));
    td_text_free(&results[0]);
    td_text_free(&results[1]);
}

void try_input(td_bytes input) {
    td_module *module = load_restamped(input);
    td_instance *instance = NULL;
    if (module && worked(td_instance_create(engine, module, &instance, &error)))
        for (uint32_t f = 0; f < td_module_function_count(module); f++)
            if (td_module_signature(module, f)->exported)
                call_twice(instance, f);
    td_instance_release(instance);
    td_module_release(module);
    td_buffer_pool_drain(td_engine_cpu(engine));
}

/* Runs functions written in assembly on an engine. */
#include "tests/sched/harness.h"

#include "runtime/asm/assembly.h"

#include <stdio.h>
#include <string.h>

td_engine *engine;

int start_engine(void **state) {
    (void)state;
    td_error error;
    return td_engine_create(2, &engine, &error) != TD_OK;
}

int stop_engine(void **state) {
    (void)state;
    td_engine_destroy(engine);
    return 0;
}

td_instance *load(const char *assembly) {
    td_error error;
    td_text bytes = {0};
    td_module *module = NULL;
    td_instance *instance = NULL;
    td_assembly source = {{(const uint8_t *)assembly, strlen(assembly)}, "test.vasm"};
    if (td_assemble(&source, &bytes, &error) ||
        td_module_load(td_text_bytes(&bytes), &module, &error) ||
        td_instance_create(engine, module, &instance, &error))
        fail_msg("%s", error.message);
    td_module_release(module);
    td_text_free(&bytes);
    return instance;
}

td_tensor *counting(int rank, const int64_t *shape) {
    td_error error;
    td_tensor *tensor;
    void *data;
    assert_int_equal(td_tensor_create(engine, TD_FLOAT32, rank, shape, &tensor, &data, &error),
                     TD_OK);
    for (size_t i = 0; i < td_tensor_describe(tensor).bytes / sizeof(float); i++)
        ((float *)data)[i] = (float)i;
    return tensor;
}

static void summarise(td_task *task, outcome *result) {
    const td_report *report = td_task_report(task);
    result->planned = report->planned;
    result->units = report->units;
    for (size_t i = 0; i < report->step_count; i++) {
        size_t used = strlen(result->steps);
        snprintf(result->steps + used, sizeof result->steps - used, "%s%s", i ? " | " : "",
                 report->steps[i].operations);
    }
}

outcome call(td_instance *instance, td_task_options options, size_t count,
             td_tensor *const *tensors) {
    outcome result = {0};
    td_heap heap = {.limit = 1 << 24};
    options.heap = &heap;
    options.report = true;
    options.max_depth = 100;
    options.budget = options.budget ? options.budget : UINT64_C(1) << 40;
    uint32_t function;
    const td_module *module = td_instance_module(instance);
    assert_int_equal(td_module_find(module, "main", &function, &result.error), TD_OK);

    td_value arguments[4] = {0}, value = {0};
    for (size_t i = 0; i < count && result.status == TD_OK; i++) {
        td_tensor *alias;
        result.status = td_tensor_alias(tensors[i], &alias, &result.error);
        arguments[i].object = (td_object *)alias;
    }
    if (result.status != TD_OK) {
        for (size_t i = 0; i < count; i++)
            td_object_release(arguments[i].object);
        return result;
    }
    td_task *task;
    result.status = td_task_create(instance, function, arguments, &options, &task, &result.error);
    for (bool finished = false; result.status == TD_OK && !finished;)
        result.status = td_task_run(task, 1000, &finished, &value, &result.error);
    if (result.status == TD_OK &&
        td_module_signature(module, function)->returns->kind == TD_KIND_TENSOR)
        result.tensor = (td_tensor *)value.object;
    if (task)
        summarise(task, &result);
    td_task_destroy(task);
    assert_int_equal(heap.used, 0);
    return result;
}

void assert_elements(td_tensor *tensor, size_t count, const float *expected) {
    td_error error;
    td_snapshot snapshot;
    assert_non_null(tensor);
    assert_int_equal(td_tensor_read(tensor, &snapshot, &error), TD_OK);
    assert_int_equal(snapshot.bytes.size, count * sizeof(float));
    for (size_t i = 0; i < count; i++)
        assert_float_equal(((const float *)snapshot.bytes.data)[i], expected[i], 0);
    td_snapshot_release(snapshot.owner);
}

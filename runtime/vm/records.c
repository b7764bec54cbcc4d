/* Instructions on records, variants, closures and globals. */
#include "runtime/vm/objects.h"
#include "runtime/vm/task.h"

td_status td_record_build(td_heap *heap, const td_blueprint *blueprint, const td_value *registers,
                          td_value *out, td_error *error) {
    const td_type *type = blueprint->type;
    td_value made;
    TD_TRY(td_cell_take(heap, type, sizeof(td_fields) + type->count * sizeof made, &made, error));
    for (uint32_t i = 0; i < type->count; i++)
        made.record->fields[i] = td_value_retain(type->items[i], registers[blueprint->fields[i]]);
    *out = made;
    return TD_OK;
}

uint32_t td_frame_replace(td_value *registers, const td_routine *routine,
                          const td_value *arguments) {
    const td_routine *old = td_frame_of(registers)->routine;
    for (uint32_t i = 0; i < old->object_count; i++)
        td_object_release(registers[old->objects[i]].object);
    for (uint32_t i = 0; i < routine->function->signature.parameter_count; i++)
        registers[i] = arguments[i];
    for (uint32_t i = routine->object_parameter_count; i < routine->object_count; i++)
        registers[routine->objects[i]].object = NULL;
    td_frame_of(registers)->routine = routine;
    return old->object_count;
}

static int64_t tag_of(const task *t, uint32_t operand) {
    const td_cell *cell = place(t, operand)->cell;
    return type_of(t, operand)->kind == TD_KIND_OPTIONAL ? cell != NULL : cell->type->tag;
}

/* The number of the case follows the operand. */
static td_status require_case(const task *t, uint32_t operand) {
    const td_type *type = type_of(t, operand);
    int64_t tag = tag_of(t, operand), wanted = immediate(t, operand + 1);
    if (tag == wanted)
        return TD_OK;
    if (type->kind == TD_KIND_OPTIONAL)
        return td_raise(t->error, "TypeError", "the value is %snil", tag ? "not " : "");
    return td_raise(t->error, "TypeError", "the %.200s is %.200s, not %.200s", type->name,
                    type->labels[tag], type->labels[wanted]);
}

static td_value field_of(const td_type *type, td_value whole, int64_t field) {
    return type->kind == TD_KIND_OPTIONAL ? td_optional_item(type, whole)
                                          : whole.record->fields[field];
}

/* A field may go to the register that holds the variant. */
static td_status take_apart(const task *t) {
    uint32_t count = t->instruction->count - 2;
    TD_TRY(require_case(t, count));
    td_value whole = retained(t, count);
    for (uint32_t i = 0; i < count; i++)
        share(t, i, field_of(type_of(t, count), whole, i));
    td_object_release(whole.object);
    return TD_OK;
}

static td_status new_closure(const task *t) {
    uint32_t count = t->instruction->count - 2;
    td_value made;
    TD_TRY(td_cell_take(t->call->options.heap, type_of(t, 0),
                        sizeof(td_closure) + count * sizeof made, &made, t->error));
    made.closure->routine = &t->call->module->routines[t->instruction->callee];
    made.closure->count = count;
    for (uint32_t i = 0; i < count; i++)
        made.closure->captured[i] = retained(t, 2 + i);
    return store(t, 0, made);
}

static td_status get_global(const task *t) {
    const td_global *globals = t->call->globals;
    int64_t number = immediate(t, 1);
    if (!globals || !globals[number].set)
        return td_raise(t->error, "NameError", "the global %.200s has not been set",
                        t->call->module->globals.labels[number]);
    return share(t, 0, globals[number].value);
}

static td_status set_global(const task *t) {
    td_call *call = t->call;
    if (!call->globals) {
        size_t size = call->module->globals.count * sizeof(td_global);
        void *memory;
        TD_TRY(td_heap_resize(call->options.heap, NULL, 0, size, &memory, t->error));
        call->globals = memset(memory, 0, size);
    }
    td_global *global = &call->globals[immediate(t, 0)];
    td_value_replace(type_of(t, 1), &global->value, retained(t, 1));
    global->set = true;
    return TD_OK;
}

td_status td_execute_record(const task *t) {
    switch (t->instruction->info->opcode) {
    case TD_OP_GET_TAG: return store(t, 0, (td_value){tag_of(t, 1)});
    case TD_OP_IS_VAR: return store(t, 0, (td_value){tag_of(t, 1) == immediate(t, 2)});
    case TD_OP_GUARD: return require_case(t, 0);
    case TD_OP_AS_VAR: return take_apart(t);
    case TD_OP_GET_VARIANT_DATA:
        TD_TRY(require_case(t, 1));
        return share(t, 0, field_of(type_of(t, 1), *place(t, 1), immediate(t, 3)));
    case TD_OP_SET_VARIANT_DATA:
        TD_TRY(require_case(t, 0));
        td_value_replace(type_of(t, 3), &place(t, 0)->record->fields[immediate(t, 2)],
                         retained(t, 3));
        return TD_OK;
    case TD_OP_INSTANTIATE:
    case TD_OP_NEW_CLOSURE: return new_closure(t);
    case TD_OP_GET_GLOBAL: return get_global(t);
    case TD_OP_SET_GLOBAL: return set_global(t);
    default: return td_execute_reference(t);
    }
}

td_status td_execute_object(td_call *call, const td_instruction *instruction, td_error *error) {
    const task here = task_of(call, instruction, error);
    const td_value *registers = call->registers;
    TD_TRY(instruction->info->flags & TD_CONCURRENT ? td_execute_concurrent(&here)
                                                    : td_execute_iteration(&here));
    call->step += call->registers == registers;
    return TD_OK;
}

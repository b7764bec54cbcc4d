/* Instructions whose meaning depends on their operands' types. */
#include "runtime/vm/objects.h"
#include "runtime/vm/reference.h"
#include "runtime/vm/scalar.h"
#include "runtime/vm/task.h"

static td_status make_dynamic(const task *t) {
    td_value made;
    TD_TRY(td_cell_take(t->call->options.heap, type_of(t, 0), sizeof(td_dynamic), &made, t->error));
    made.dynamic->implementation = &t->call->module->implementations[t->instruction->callee];
    made.dynamic->value = retained(t, 1);
    return store(t, 0, made);
}

static td_status spell_type(const task *t) {
    const td_type *type = type_of(t, 1);
    td_text text = {0};
    td_value made;
    td_type_spell(type->kind == TD_KIND_PROTOCOL ? place(t, 1)->dynamic->implementation->type
                  : type->kind == TD_KIND_TYPE   ? type->items[0]
                                                 : type,
                  &text);
    td_status status = td_text_check(&text, t->error);
    if (!status)
        status = td_call_charge(t->call, 4 * text.size, t->error);
    if (!status)
        status =
            td_string_join(t->call->options.heap, text.data, text.size, NULL, 0, &made, t->error);
    td_text_free(&text);
    return status ? status : store(t, 0, made);
}

static int64_t size_of(const td_type *type) {
    switch (type->kind) {
    case TD_KIND_RECORD:
    case TD_KIND_TUPLE: return (int64_t)(type->count * sizeof(td_value));
    case TD_KIND_REF: return sizeof(td_thin_reference);
    case TD_KIND_SLICE: return sizeof(td_reference) - sizeof(td_cell);
    default: return sizeof(td_value);
    }
}

static int64_t alignment_of(const td_type *type) {
    bool has_header = td_type_is_object(type) && type->kind > TD_KIND_TENSOR;
    return has_header ? offsetof(td_cell, type) : sizeof(td_value);
}

static td_status make_pair(const task *t) {
    td_value made;
    TD_TRY(td_list_create(t->call->options.heap, type_of(t, 0), 2, &made, t->error));
    made.list->items[0] = retained(t, 1);
    made.list->items[1] = retained(t, 2);
    return store(t, 0, made);
}

static td_status compute(const task *t) {
    td_value b = *place(t, 1), c = *place(t, t->instruction->count - 1);
    bool real = type_of(t, 1)->kind == TD_KIND_FLOAT;
    switch (t->instruction->info->opcode) {
    case TD_OP_CVT_TO_F: return store(t, 0, real ? b : (td_value){.f = (double)b.i});
    case TD_OP_CVT_TO_I:
        return real ? td_scalar_compute(TD_OP_CVT_FI, b, c, place(t, 0), t->error) : store(t, 0, b);
    default:
        if (!real)
            return td_scalar_compute(TD_OP_DIV_I, b, c, place(t, 0), t->error);
        return c.f != 0 ? store(t, 0, (td_value){.f = b.f / c.f}) : td_division_by_zero(t->error);
    }
}

td_status td_execute_generic(const task *t) {
    switch (t->instruction->info->opcode) {
    case TD_OP_REF_TRAIT: return make_dynamic(t);
    case TD_OP_LOAD_T: return store(t, 0, (td_value){0});
    case TD_OP_TYPE_OF: return spell_type(t);
    case TD_OP_SIZE_OF_G: return store(t, 0, (td_value){size_of(type_of(t, 1)->items[0])});
    case TD_OP_ALIGN_OF_G: return store(t, 0, (td_value){alignment_of(type_of(t, 1)->items[0])});
    case TD_OP_DIV_G:
    case TD_OP_CVT_TO_I:
    case TD_OP_CVT_TO_F: return compute(t);
    case TD_OP_MAKE_SIGMA: return make_pair(t);
    case TD_OP_MAKE_WITNESS:
        return place(t, 2)->i
                   ? share(t, 0, *place(t, 1))
                   : td_trap(t->error, TD_FAULT_ASSERTION, "the refinement does not hold");
    default: return td_execute_exception(t);
    }
}

/* Instructions on references and slices. */
#include "runtime/vm/objects.h"
#include "runtime/vm/reference.h"
#include "runtime/vm/task.h"

#include <inttypes.h>

enum {
    SHARED = TD_CAN_READ | TD_CAN_EXECUTE | TD_CAN_DELEGATE | TD_IS_BORROWED,
    EXCLUSIVE = SHARED | TD_CAN_WRITE | TD_IS_MUTABLE,
    OWNING = (EXCLUSIVE | TD_CAN_REVOKE) & ~TD_IS_BORROWED,
};

/* A reference, or the makings of one, outside any cell. */
typedef struct view {
    td_thin_reference thin;
    uint64_t length, offset;
} view;

static view view_whole(td_cell *target, unsigned capabilities) {
    target->watched = true;
    return (view){{target, target->generation, target->epoch, (uint8_t)capabilities}};
}

static view view_of(const td_reference *reference) {
    return reference->thin.reach == TD_REACH_WHOLE
               ? (view){reference->thin}
               : (view){reference->thin, reference->length, reference->offset};
}

static td_status keep(const task *t, uint32_t operand, view v) {
    bool thin = v.thin.reach == TD_REACH_WHOLE;
    td_value made;
    TD_TRY(td_cell_take(t->call->options.heap, type_of(t, operand),
                        thin ? offsetof(td_reference, length) : sizeof(td_reference), &made,
                        t->error));
    made.reference->thin = v.thin;
    if (!thin) {
        made.reference->length = v.length;
        made.reference->offset = v.offset;
    }
    return store(t, operand, made);
}

static td_status check(const task *t, uint32_t operand, uint64_t needed, view *out) {
    static const char *const names[] = {"read",   "write",    "execute", "delegate",
                                        "revoke", "borrowed", "mutable", "no_escape"};
    *out = view_of(place(t, operand)->reference);
    if (td_reference_allows(&out->thin, needed))
        return TD_OK;
    if (!td_reference_allows(&out->thin, 0))
        return td_trap(t->error, TD_FAULT_REFERENCE,
                       "the reference is stale: its object was freed or revoked");
    size_t bit = (size_t)__builtin_ctzll(
        needed & ~(uint64_t)(out->thin.capabilities & out->thin.target->capabilities));
    return td_trap(t->error, TD_FAULT_REFERENCE, "the reference lacks the capability %s",
                   bit < TD_COUNT_OF(names) ? names[bit] : "of a bit past the eighth");
}

/* Finds field or item `index` of a view that is not of a whole object. */
static td_status locate(const task *t, view v, int64_t index, td_value **out) {
    td_value target = {.cell = v.thin.target};
    if ((uint64_t)index >= v.length)
        return td_trap(t->error, TD_FAULT_INDEX,
                       "index %" PRId64 " is out of range for a slice of %" PRIu64, index,
                       v.length);
    uint64_t at = v.offset + (uint64_t)index;
    if (v.thin.reach == TD_REACH_ITEMS && at >= target.list->count)
        return td_trap(t->error, TD_FAULT_REFERENCE, "the reference is stale: its list has shrunk");
    *out = v.thin.reach == TD_REACH_FIELD ? &target.record->fields[at] : &target.list->items[at];
    return TD_OK;
}

/* What a reference taken through this one may do. */
static td_status delegate(const task *t, uint32_t operand, view *out) {
    TD_TRY(check(t, operand, TD_CAN_DELEGATE, out));
    unsigned held = out->thin.capabilities & out->thin.target->capabilities;
    out->thin.capabilities = held & ~(TD_CAN_REVOKE | (held & TD_IS_MUTABLE ? 0 : TD_CAN_WRITE));
    return TD_OK;
}

/* The whole of the object that the second operand is or refers to. */
static td_status find_base(const task *t, view *out) {
    if (type_of(t, 1)->kind != TD_KIND_REF) {
        *out = view_whole(place(t, 1)->cell, EXCLUSIVE);
        return TD_OK;
    }
    TD_TRY(delegate(t, 1, out));
    if (out->thin.reach == TD_REACH_WHOLE)
        return TD_OK;
    td_value *holder;
    TD_TRY(locate(t, *out, 0, &holder));
    *out = view_whole(holder->cell, out->thin.capabilities);
    return TD_OK;
}

static td_status borrow_field(const task *t) {
    view v;
    TD_TRY(find_base(t, &v));
    const td_type *type = v.thin.target->type;
    if (t->instruction->count == 4 && type->tag != immediate(t, 2))
        return td_raise(t->error, "TypeError", "the variant is %.200s", type->name);
    v.thin.reach = TD_REACH_FIELD;
    return keep(t, 0, (view){v.thin, 1, (uint64_t)immediate(t, t->instruction->count - 1)});
}

/* The items of the second operand, a slice or the base of one. */
static td_status find_items(const task *t, view *out) {
    if (type_of(t, 1)->kind == TD_KIND_SLICE)
        return delegate(t, 1, out);
    TD_TRY(find_base(t, out));
    out->thin.reach = TD_REACH_ITEMS;
    out->length = ((const td_list *)out->thin.target)->count;
    return TD_OK;
}

static td_status narrow(const task *t, view *v, int64_t start, int64_t length) {
    if ((uint64_t)start > v->length || (uint64_t)length > v->length - (uint64_t)start)
        return td_trap(t->error, TD_FAULT_INDEX,
                       "%" PRId64 " items from item %" PRId64 " do not fit in %" PRIu64, length,
                       start, v->length);
    v->offset += (uint64_t)start;
    v->length = (uint64_t)length;
    return TD_OK;
}

static td_status borrow_items(const task *t, int64_t start, int64_t length) {
    view v;
    TD_TRY(find_items(t, &v));
    TD_TRY(narrow(t, &v, start, length));
    return keep(t, 0, v);
}

/* It remembers how many items follow, for RefSliceRaw. */
static td_status borrow_item(const task *t, int64_t index) {
    view v;
    td_value *item;
    TD_TRY(find_items(t, &v));
    TD_TRY(locate(t, v, index, &item));
    return keep(t, 0, (view){v.thin, v.length - (uint64_t)index, v.offset + (uint64_t)index});
}

static td_status widen(const task *t) {
    view v;
    TD_TRY(delegate(t, 1, &v));
    if (v.thin.reach == TD_REACH_WHOLE)
        return td_raise(t->error, "TypeError", "a reference to a whole object starts no slice");
    TD_TRY(narrow(t, &v, 0, place(t, 2)->i));
    return keep(t, 0, v);
}

static td_status split(const task *t) {
    view head, tail;
    TD_TRY(delegate(t, 2, &head));
    tail = head;
    TD_TRY(narrow(t, &head, 0, place(t, 3)->i));
    tail.offset += head.length;
    tail.length -= head.length;
    TD_TRY(keep(t, 0, head));
    return keep(t, 1, tail);
}

static td_status borrow_local(const task *t) {
    td_value list;
    TD_TRY(td_list_create(t->call->options.heap, type_of(t, 1), 1, &list, t->error));
    list.list->items[0] = retained(t, 2);
    view v = view_whole(list.cell, EXCLUSIVE | TD_DOES_NOT_ESCAPE);
    v.thin.reach = TD_REACH_ITEMS;
    v.length = 1;
    store(t, 1, list);
    return keep(t, 0, v);
}

static td_status read_through(const task *t, int64_t index) {
    view v;
    td_value *item, copy;
    td_kind kind = type_of(t, 0)->kind;
    TD_TRY(check(t, 1, TD_CAN_READ, &v));
    if (v.thin.reach != TD_REACH_WHOLE) {
        TD_TRY(locate(t, v, index, &item));
        return share(t, 0, *item);
    }
    td_value whole = {.cell = v.thin.target};
    if (kind == TD_KIND_FUNCTION)
        TD_TRY(check(t, 1, TD_CAN_EXECUTE, &v));
    if (kind == TD_KIND_FUNCTION || kind == TD_KIND_TUPLE ||
        td_reference_allows(&v.thin, TD_CAN_WRITE))
        return share(t, 0, whole);
    /* It may be in a cycle of garbage, which making the copy could free. */
    td_object_retain(whole.object);
    td_status status = td_cell_copy(t->call, whole, &copy, t->error);
    td_object_release(whole.object);
    return status ? status : store(t, 0, copy);
}

static td_status write_through(const task *t, int64_t index) {
    uint32_t source = t->instruction->count - 1;
    const td_type *type = type_of(t, source);
    view v;
    td_value *item;
    TD_TRY(check(t, 0, TD_CAN_WRITE, &v));
    if (v.thin.reach != TD_REACH_WHOLE) {
        TD_TRY(locate(t, v, index, &item));
        td_value_replace(type, item, retained(t, source));
        return TD_OK;
    }
    if (type->kind != TD_KIND_RECORD)
        return td_raise(t->error, "TypeError", "only a record can be overwritten whole");
    TD_TRY(td_call_charge(t->call, type->count, t->error));
    /* One of its own fields may be all that holds it. */
    td_value whole = td_value_retain(type, (td_value){.cell = v.thin.target});
    for (uint32_t i = 0; i < type->count; i++)
        td_value_replace(type->items[i], &whole.record->fields[i],
                         td_value_retain(type->items[i], place(t, source)->record->fields[i]));
    td_object_release(whole.object);
    return TD_OK;
}

static td_status revoke_all(const task *t) {
    view v;
    TD_TRY(check(t, 0, TD_CAN_REVOKE, &v));
    td_cell *target = v.thin.target;
    /* The last generation is kept for when the object dies. */
    if (target->epoch == UINT16_MAX && target->generation == UINT32_MAX - 1)
        return td_trap(t->error, TD_FAULT_REFERENCE, "the object cannot be revoked again");
    target->epoch += ++target->generation == 0;
    return TD_OK;
}

static td_status change_capabilities(const task *t) {
    view v;
    switch (t->instruction->info->opcode) {
    case TD_OP_DROP_REF: place(t, 0)->reference->thin.capabilities = 0; return TD_OK;
    case TD_OP_RESTRICT:
        TD_TRY(check(t, 0, TD_CAN_REVOKE, &v));
        v.thin.target->capabilities &= (uint8_t)place(t, 1)->i;
        return TD_OK;
    default:
        v = view_of(place(t, 1)->reference);
        v.thin.capabilities &= (uint8_t)place(t, 2)->i;
        return keep(t, 0, v);
    }
}

static td_status borrow(const task *t, unsigned capabilities) {
    return keep(t, 0, view_whole(place(t, 1)->cell, capabilities));
}

td_status td_execute_reference(const task *t) {
    view v;
    switch (t->instruction->info->opcode) {
    case TD_OP_REF: return borrow(t, SHARED);
    case TD_OP_REF_CHECKED: return borrow(t, SHARED | TD_DOES_NOT_ESCAPE);
    case TD_OP_REF_MUT:
    case TD_OP_REF_UNSAFE: return borrow(t, EXCLUSIVE);
    case TD_OP_REF_OBJ: return borrow(t, OWNING);
    case TD_OP_REF_LOCAL: return borrow_local(t);
    case TD_OP_REF_INTERIOR:
    case TD_OP_GET_VARIANT_DATA_REF: return borrow_field(t);
    case TD_OP_REF_ARRAY_ELEMENT: return borrow_item(t, place(t, 2)->i);
    case TD_OP_UNSLICE: return borrow_item(t, 0);
    case TD_OP_REF_SLICE: return borrow_items(t, place(t, 2)->i, place(t, 3)->i);
    case TD_OP_SLICE_SUBSLICE:
        return borrow_items(t, place(t, 2)->i,
                            (int64_t)((uint64_t)place(t, 3)->i - (uint64_t)place(t, 2)->i));
    case TD_OP_REF_SLICE_RAW: return widen(t);
    case TD_OP_SLICE_SPLIT_AT: return split(t);
    case TD_OP_SLICE_LEN:
        TD_TRY(check(t, 1, 0, &v));
        return store(t, 0, (td_value){(int64_t)v.length});
    case TD_OP_DEREF: return read_through(t, 0);
    case TD_OP_SLICE_GET:
    case TD_OP_SLICE_GET_UNCHECKED: return read_through(t, place(t, 2)->i);
    case TD_OP_DEREF_MUT: return write_through(t, 0);
    case TD_OP_SLICE_SET: return write_through(t, place(t, 1)->i);
    case TD_OP_CHK_REF: return check(t, 0, TD_CAN_READ, &v);
    case TD_OP_REQUIRE_CAPABILITY: return check(t, 0, (uint64_t)place(t, 1)->i, &v);
    case TD_OP_HAS_CAPABILITY:
        place(t, 0)->i =
            td_reference_allows(&place(t, 1)->reference->thin, (uint64_t)place(t, 2)->i);
        return TD_OK;
    case TD_OP_REVOKE: return revoke_all(t);
    case TD_OP_DROP_REF:
    case TD_OP_RESTRICT:
    case TD_OP_ATTENUATE: return change_capabilities(t);
    default: return td_execute_generic(t);
    }
}

/* The types that the instructions on tasks, nurseries and channels ask of their operands. */
#include "runtime/module/checker.h"

/* The operand `whole` is a future or a channel, and `operand` has the type of its item. */
static void expect_carried(const checker *c, uint32_t whole, td_kind kind, uint32_t operand) {
    const td_type *type =
        of_kind(c, whole, kind, kind == TD_KIND_FUTURE ? "a future" : "a channel");
    if (type)
        expect(c, operand, type->items[0]);
}

static void check_spawn(const checker *c, uint32_t function) {
    const td_type *future = type_of(c, 0);
    const td_signature *callee =
        &c->verifier->module->functions[c->instruction->operands[function].value].signature;
    require(c, 0, future->kind == TD_KIND_FUTURE && future->items[0] == callee->returns,
            "a future of what the function returns");
    td_check_arguments(c, function, 0);
}

static bool is_source(const td_type *type) {
    return type->kind == TD_KIND_FUTURE || type->kind == TD_KIND_CHANNEL;
}

static bool is_sequence(const td_type *type) {
    return type->kind == TD_KIND_LIST || type->kind == TD_KIND_TUPLE;
}

static void check_select(const checker *c) {
    const td_type *sources = type_of(c, 1);
    bool fits = is_sequence(sources);
    for (uint32_t i = 0; fits && i < sources->count; i++)
        fits = is_source(sources->items[i]);
    require(c, 1, fits, "a list or a tuple of futures and channels");
}

static void check_join(const checker *c) {
    const td_type *results = type_of(c, 0), *futures = type_of(c, 1);
    bool fits = is_sequence(futures);
    for (uint32_t i = 0; fits && i < futures->count; i++)
        fits = futures->items[i]->kind == TD_KIND_FUTURE;
    if (!require(c, 1, fits, "a list or a tuple of futures"))
        return;
    fits = results->kind == futures->kind && results->count == futures->count;
    for (uint32_t i = 0; fits && i < futures->count; i++)
        fits = results->items[i] == futures->items[i]->items[0];
    require(c, 0, fits, "the same with the futures' results in their place");
}

/* The type of the value that the first operand, an optional, may have; or NULL. */
static const td_type *optional_item(const checker *c) {
    const td_type *type = of_kind(c, 0, TD_KIND_OPTIONAL, "an optional");
    return type ? type->items[0] : NULL;
}

void td_check_concurrent(const checker *c) {
    const td_type *item;
    switch (c->instruction->info->opcode) {
    case TD_OP_SPAWN: check_spawn(c, 1); break;
    case TD_OP_AWAIT:
    case TD_OP_FUTURE_GET: expect_carried(c, 1, TD_KIND_FUTURE, 0); break;
    case TD_OP_SELECT: check_select(c); break;
    case TD_OP_JOIN: check_join(c); break;
    case TD_OP_FUTURE_READY:
        require(c, 1, is_source(type_of(c, 1)), "a future or a channel");
        break;
    case TD_OP_FUTURE_CANCEL:
    case TD_OP_TASK_DEVICE: of_kind(c, 0, TD_KIND_FUTURE, "a future"); break;
    case TD_OP_NURSERY_INIT:
    case TD_OP_NURSERY_AWAIT:
    case TD_OP_NURSERY_CANCEL:
    case TD_OP_NURSERY_CONFIG: of_kind(c, 0, TD_KIND_NURSERY, "nursery"); break;
    case TD_OP_NURSERY_SPAWN:
        of_kind(c, 1, TD_KIND_NURSERY, "nursery");
        check_spawn(c, 2);
        break;
    case TD_OP_NURSERY_ERROR:
        item = optional_item(c);
        require(c, 0, !item || item->kind == TD_KIND_EXCEPTION, "optional<exception>");
        of_kind(c, 1, TD_KIND_NURSERY, "nursery");
        break;
    case TD_OP_NEW_CHANNEL:
    case TD_OP_CHANNEL_CLOSE: of_kind(c, 0, TD_KIND_CHANNEL, "a channel"); break;
    case TD_OP_CHANNEL_SEND: expect_carried(c, 0, TD_KIND_CHANNEL, 1); break;
    case TD_OP_CHANNEL_RECEIVE: expect_carried(c, 1, TD_KIND_CHANNEL, 0); break;
    case TD_OP_ASYNC_NEXT:
        item = optional_item(c);
        if (of_kind(c, 1, TD_KIND_CHANNEL, "a channel") && item)
            require(c, 0, item == type_of(c, 1)->items[0], "an optional of the channel's items");
        break;
    default: break;
    }
}

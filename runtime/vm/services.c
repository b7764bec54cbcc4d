/* Printing, logging and calling foreign functions. */
#include "runtime/text/text.h"

#include <inttypes.h>

enum { ENTRY_BYTES = 64 }; /* what an entry counts for, besides its text */

void td_outbox_clear(td_outbox *outbox) {
    td_text_free(&outbox->text);
    td_free(outbox->entries.items);
    *outbox = (td_outbox){outbox->room, outbox->cut};
}

static td_status append(td_outbox *outbox, int level, td_chars text, td_error *error) {
    size_t count = outbox->entries.count;
    if (!td_vector_reserve(&outbox->entries, 1))
        return td_out_of_memory(error);
    td_text_append(&outbox->text, text.start, td_chars_size(text));
    TD_TRY(td_text_check(&outbox->text, error));
    if (level || !count || outbox->entries.items[count - 1].level)
        outbox->entries.items[outbox->entries.count++] = (td_output){level};
    outbox->entries.items[outbox->entries.count - 1].size += td_chars_size(text);
    return TD_OK;
}

/* The cost is the same whether or not anybody listens. */
static td_status post(const task *t, int level, td_chars text) {
    static const char notice[] = "the call's output is over its limit, so the rest is dropped";
    size_t size = td_chars_size(text);
    TD_TRY(td_pay(t, size));
    td_services *services = t->call->options.services;
    td_outbox *outbox = services ? &services->outbox : NULL;
    if (!outbox || outbox->cut || !outbox->room || (!level && !size))
        return TD_OK;
    size += level ? 2 * ENTRY_BYTES : 0; /* a print after it needs an entry too */
    if (size < outbox->room) {
        outbox->room -= size;
        return append(outbox, level, text, t->error);
    }
    outbox->cut = true;
    return append(outbox, TD_OUTPUT_WARNING, (td_chars){notice, notice + sizeof notice - 1},
                  t->error);
}

static td_status print_line(const task *t) {
    td_builder line = {t};
    if (type_of(t, 0)->kind == TD_KIND_STR)
        td_build_chars(&line, td_chars_of(t, 0));
    else
        td_build_literal(&line, type_of(t, 0), *place(t, 0));
    td_build_word(&line, "\n");
    td_status status = line.status;
    if (!status)
        status =
            post(t, TD_OUTPUT_PRINTED, (td_chars){line.text.data, line.text.data + line.text.size});
    td_text_free(&line.text);
    return status;
}

td_status td_execute_output(const task *t) {
    td_opcode opcode = t->instruction->info->opcode;
    if (opcode == TD_OP_DEBUG_PRINT)
        return print_line(t);
    if (opcode != TD_OP_LOG_AT)
        return post(t, TD_OUTPUT_DEBUG * (int)(opcode - TD_OP_PRINT), td_chars_of(t, 0));
    int64_t level = place(t, 0)->i;
    if (level < 1 || level > TD_OUTPUT_MOST)
        return td_trap(t->error, TD_FAULT_VALUE, "a log level is from 1 to %d, not %" PRId64,
                       TD_OUTPUT_MOST, level);
    return post(t, (int)level, td_chars_of(t, 1));
}

td_status td_execute_foreign(const task *t) {
    const td_services *services = t->call->options.services;
    td_foreign_call call = {
        t->call->module->constants[t->instruction->operands[1].value].value.string,
        t->instruction->count - 2, .result_type = type_of(t, 0), .heap = t->call->options.heap};
    if (!services || !services->call_foreign)
        return td_fail(t->error, TD_PERMISSION_DENIED, "this call may use no foreign function");
    for (uint32_t i = 0; i < call.count; i++) {
        td_value value = call.arguments[i] = *place(t, 2 + i);
        td_kind kind = (call.types[i] = type_of(t, 2 + i))->kind;
        TD_TRY(td_pay(t, kind == TD_KIND_LIST  ? value.list->count
                         : kind == TD_KIND_STR ? value.string->size
                                               : 0));
    }
    /* Nobody knows how long the function takes. */
    TD_TRY(td_stop_check(t->call->options.stop, t->error));
    TD_TRY(services->call_foreign(services->context, &call, t->error));
    return store(t, 0, call.result);
}

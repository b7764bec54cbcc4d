/* Which handler has which opcodes, and the instructions whose meaning is erased. */
#include "runtime/text/text.h"

td_status td_pay(const task *t, uint64_t units) {
    enum { POLL_SHIFT = 16 };
    int64_t before = t->call->fuel;
    TD_TRY(td_call_charge(t->call, units, t->error));
    return before >> POLL_SHIFT == t->call->fuel >> POLL_SHIFT
               ? TD_OK
               : td_stop_check(t->call->options.stop, t->error);
}

/* Proofs have no meaning at run time: a path is its point, and an equivalence changes nothing. */
td_status td_execute_erased(const task *t) {
    switch (t->instruction->info->opcode) {
    case TD_OP_INTERVAL_I0: return td_store_int(t, 0);
    case TD_OP_INTERVAL_I1: return td_store_int(t, 1);
    case TD_OP_INTERVAL_MEET: return td_store_int(t, place(t, 1)->i & place(t, 2)->i);
    case TD_OP_INTERVAL_JOIN: return td_store_int(t, place(t, 1)->i | place(t, 2)->i);
    case TD_OP_INTERVAL_REV: return td_store_int(t, !place(t, 1)->i);
    default: {
        const char *letters = t->instruction->info->operands;
        return store(t, 0, retained(t, (uint32_t)strcspn(letters, "a")));
    }
    }
}

td_handler *td_family_handler(td_opcode opcode) {
    switch ((unsigned)opcode) {
    case TD_OP_CVT_IC:
    case TD_OP_CVT_CI:
    case TD_OP_CHAR_TO_STR:
    case 0x2B00 ... 0x2BFF: return td_execute_character;
    case TD_OP_STR_BYTES:
    case TD_OP_STR_FROM_BYTES:
    case 0x7980 ... 0x798F: return td_execute_index;
    case 0x7900 ... 0x790F: return td_execute_search;
    case 0x7910 ... 0x792F: return td_execute_pieces;
    case 0x7940 ... 0x794F: return td_execute_case;
    case 0x7950 ... 0x795F: return td_execute_class;
    case 0x7960 ... 0x796F: return td_execute_format;
    case 0x2950 ... 0x295F:
    case 0x4F10 ... 0x4F1F:
    case 0xBD20 ... 0xBD6F: return td_execute_arithmetic;
    case 0x2A00 ... 0x2AFF: return td_execute_simd;
    case 0xBF00 ... 0xBFFF: return td_execute_memory;
    case TD_OP_META_EVAL:
    case 0xDE00 ... 0xDEFF: return td_execute_erased;
    case TD_OP_META_QUOTE ... TD_OP_META_REFLECT: return td_execute_meta;
    case TD_OP_DEBUG_PRINT:
    case 0xBE00 ... 0xBEFF: return td_execute_output;
    case TD_OP_FFI_CALL: return td_execute_foreign;
    default: return NULL;
    }
}

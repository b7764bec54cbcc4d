/* Proving that all of a group's items reach each barrier together.
 *
 * A register is `varying` where its value may differ between a group's items, and a block is
 * `apart` if some of them may run it without the others. The blocks between a jump on a varying
 * value and its post-dominator are apart, and whatever is written in them is varying. A loop whose
 * header is apart is so throughout, since its items may be in different rounds. Both sets only
 * grow. A helper is analysed once for each pattern of varying arguments that it meets. */
#include "runtime/module/kernel.h"
#include "runtime/module/verifier.h"

enum { WORD = 64, MOST_WORDS = TD_MAX_NESTED_REGISTERS / WORD };

/* A function, and which of its parameters vary. */
typedef struct context {
    const td_function *function;
    uint64_t varying[TD_MAX_PARAMETERS / WORD];
} context;

typedef struct prover {
    td_verifier *verifier;
    td_table results; /* of contexts: the address of a bool, true if the result varies */
    bool refused;     /* the current kernel has its defect */
    td_error *error;
} prover;

typedef struct analysis {
    prover *prover;
    const td_function *function;
    size_t words;
    uint64_t *varying;            /* `words` for the start of each block */
    const td_instruction **apart; /* for each block, the jump that parts its items, or NULL */
    uint32_t position;            /* of the current block */
    bool again;                   /* something has changed at or before that position */
    bool result_varies;
} analysis;

static td_status analyse(prover *p, const context *call, bool *result_varies);

static bool has(const uint64_t *set, int64_t index) {
    return set[index / WORD] >> index % WORD & 1;
}

static void put(uint64_t *set, int64_t index, bool member) {
    set[index / WORD] &= ~(UINT64_C(1) << index % WORD);
    set[index / WORD] |= (uint64_t)member << index % WORD;
}

static bool going(const prover *p) {
    return !p->refused && p->verifier->steps_left >= 0;
}

static void refuse(const analysis *a, uint32_t index, const td_instruction *jump) {
    td_text place = {0};
    td_instruction_locate(jump, &place);
    if (!place.size)
        td_text_print(&place, " at instruction %td", jump - a->function->instructions);
    td_verifier *verifier = a->prover->verifier;
    verifier->function = &verifier->module->functions[a->function - verifier->module->functions];
    td_defect(verifier, index,
              "not all of a group's items may reach %s together: the condition%s can differ "
              "between them",
              a->function->instructions[index].info->opcode == TD_OP_CALL
                  ? "the barrier in this call"
                  : "this barrier",
              place.data ? place.data : "");
    td_text_free(&place);
    a->prover->refused = true;
}

static td_status follow_call(analysis *a, uint32_t index, const uint64_t *varying,
                             const td_instruction *apart, bool *varies) {
    const td_instruction *call = &a->function->instructions[index];
    context inner = {&a->prover->verifier->module->functions[call->operands[1].value]};
    if (apart) {
        if (inner.function->kernel->has_barriers)
            refuse(a, index, apart);
        return TD_OK;
    }
    for (uint32_t k = 2; k < call->count; k++)
        put(inner.varying, k - 2, has(varying, call->operands[k].value));
    return analyse(a->prover, &inner, varies);
}

/* *varies is left saying whether the block's last instruction acts on a varying value. */
static td_status follow_code(analysis *a, uint32_t b, uint64_t *varying, bool *varies) {
    const td_basic_block *block = &a->function->blocks[b];
    for (uint32_t i = block->first; i < block->end && going(a->prover); i++) {
        const td_instruction *instruction = &a->function->instructions[i];
        const td_operand *operands = instruction->operands;
        td_opcode opcode = instruction->info->opcode;
        a->prover->verifier->steps_left -= 1 + instruction->count;
        *varies = a->apart[b] || opcode == TD_OP_GLOBAL_ID || opcode == TD_OP_LOCAL_ID ||
                  opcode == TD_OP_ARRAY_LOAD || td_opcode_is_atomic(opcode);
        if (opcode == TD_OP_CALL)
            TD_TRY(follow_call(a, i, varying, a->apart[b], varies));
        else if (opcode == TD_OP_BARRIER && a->apart[b])
            refuse(a, i, a->apart[b]);
        else
            for (uint32_t k = 0; k < instruction->count; k++)
                *varies |= operands[k].role == TD_ROLE_READ && has(varying, operands[k].value);
        a->result_varies |= opcode == TD_OP_RET && *varies;
        if (instruction->count && operands[0].role == TD_ROLE_WRITE)
            put(varying, operands[0].value, *varies && opcode != TD_OP_SHARED_ARRAY);
    }
    return TD_OK;
}

static void note_change(analysis *a, uint32_t block) {
    a->again |= a->function->kernel->blocks[block].position <= a->position;
}

/* Marks the blocks that depend directly on the jump that ends `b`. They pass it on in turn. */
static void part(analysis *a, uint32_t b, const td_instruction *jump) {
    const td_block_facts *facts = a->function->kernel->blocks;
    for (int edge = 0; edge < TD_EDGE_COUNT; edge++) {
        for (uint32_t next = a->function->blocks[b].next[edge];
             next != TD_NO_BLOCK && next != facts[b].post_dominator;
             next = facts[next].post_dominator) {
            a->prover->verifier->steps_left--;
            if (!a->apart[next]) {
                a->apart[next] = jump;
                note_change(a, next);
            }
        }
    }
}

static td_status follow_block(analysis *a, uint32_t b) {
    const td_basic_block *block = &a->function->blocks[b];
    const td_block_facts *facts = &a->function->kernel->blocks[b];
    uint32_t loop = facts->loop == b ? facts->outer : facts->loop;
    if (!a->apart[b] && loop != TD_NO_BLOCK)
        a->apart[b] = a->apart[loop];
    uint64_t varying[MOST_WORDS];
    memcpy(varying, a->varying + b * a->words, a->words * sizeof *varying);
    bool varies = false;
    TD_TRY(follow_code(a, b, varying, &varies));
    if (a->apart[b])
        part(a, b, a->apart[b]);
    else if (varies && block->next[TD_EDGE_FALL] != TD_NO_BLOCK &&
             block->next[TD_EDGE_JUMP] != TD_NO_BLOCK)
        part(a, b, &a->function->instructions[block->end - 1]);
    a->prover->verifier->steps_left -= (int64_t)a->words;
    for (int edge = 0; edge < TD_EDGE_COUNT; edge++) {
        for (size_t w = 0; w < a->words && block->next[edge] != TD_NO_BLOCK; w++) {
            uint64_t *known = &a->varying[block->next[edge] * a->words + w];
            if (varying[w] & ~*known)
                note_change(a, block->next[edge]);
            *known |= varying[w];
        }
    }
    return TD_OK;
}

static td_status settle(analysis *a, const context *call) {
    const td_kernel_facts *facts = a->function->kernel;
    memcpy(a->varying, call->varying, TD_MIN(sizeof call->varying, a->words * sizeof *a->varying));
    do {
        a->again = false;
        for (a->position = 0; a->position < facts->order_count && going(a->prover); a->position++)
            TD_TRY(follow_block(a, facts->order[a->position]));
    } while (a->again && going(a->prover));
    return TD_OK;
}

static td_status analyse(prover *p, const context *call, bool *result_varies) {
    enum { STEPS_FOR_AN_ENTRY = 1024 }; /* so that the table of results stays small */
    static const bool answers[] = {false, true};
    const bool *known = td_table_get(&p->results, call, sizeof *call);
    if (known) {
        *result_varies = *known;
        return TD_OK;
    }
    size_t blocks = call->function->block_count, words = call->function->register_count / WORD;
    words = TD_MIN(words + 1, MOST_WORDS);
    /* Memory costs steps too, as unreachable blocks take it up unvisited. */
    p->verifier->steps_left -= (int64_t)(STEPS_FOR_AN_ENTRY + 8 * blocks * words);
    if (!going(p))
        return TD_OK;
    analysis a = {p, call->function, words, td_new(uint64_t, blocks * words),
                  td_new(const td_instruction *, blocks)};
    td_status status = a.varying && a.apart ? settle(&a, call) : td_out_of_memory(p->error);
    td_free(a.varying);
    td_free(a.apart);
    *result_varies = a.result_varies;
    if (!status && going(p) &&
        !td_table_put(&p->results, call, sizeof *call, (void *)&answers[a.result_varies]))
        return td_out_of_memory(p->error);
    return status;
}

td_status td_kernels_check_barriers(td_verifier *verifier, td_error *error) {
    prover p = {verifier, .error = error};
    td_status status = TD_OK;
    for (uint32_t f = 0; f < verifier->module->function_count && !status; f++) {
        td_function *function = &verifier->module->functions[f];
        if (function->signature.kind != TD_FUNCTION_KERNEL || !function->kernel->has_barriers ||
            verifier->steps_left < 0)
            continue;
        bool unused;
        verifier->function = function;
        p.refused = false;
        status = analyse(&p, &(context){function}, &unused);
    }
    td_table_free(&p.results);
    return status;
}

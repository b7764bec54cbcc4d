/* Writes the SPIR-V of this entry, where `shader` is the old one:
 *
 *     if (all(lessThan(gl_GlobalInvocationID, items))) {
 *         shader();
 *         uint i = 0;
 *         do i++; while (i < rounds);
 *         if (i != rounds) cut = 1;
 *     }
 *
 * lavapipe gives an item one allowance for all its loops. Once that is spent, every loop ends after
 * one round, the last one too. */
#include "kernels/driver/vulkan/guard.h"

#include <string.h>

#define WORDS (sizeof(td_guard_words) / sizeof(uint32_t))
#define WORD(name) (offsetof(td_guard_words, name) / sizeof(uint32_t))
#define LOOP_DONT_UNROLL 2

#define EMIT(text, opcode, ...)                                                                    \
    emit(text, opcode, (const uint32_t[]){__VA_ARGS__},                                            \
         sizeof((const uint32_t[]){__VA_ARGS__}) / sizeof(uint32_t))

typedef struct wrapper {
    const td_spirv *module;
    td_text decorations, globals, body;
    uint32_t bound, block; /* the next id; the label that code is being added to */
    uint32_t boolean, word, word_pointer, variable, numbers[WORDS];
    uint32_t interface[2], interface_count; /* variables to add to the entry's list */
} wrapper;

static void emit(td_text *text, uint32_t opcode, const uint32_t *operands, size_t count) {
    uint32_t head = (uint32_t)(count + 1) << 16 | opcode;
    td_text_append(text, &head, sizeof head);
    td_text_append(text, operands, count * sizeof *operands);
}

static uint32_t fresh(wrapper *it) {
    return it->bound++;
}

/* A module may declare a scalar or a vector type only once. */
static uint32_t find_type(wrapper *it, uint32_t opcode, uint32_t first, uint32_t second) {
    uint32_t operands[] = {0, first, second}, count = first ? 3 : 1;
    const td_spirv *module = it->module;
    for (const uint32_t *at = module->first; at < module->functions; at += td_spirv_length(at))
        if (td_spirv_opcode(at) == opcode && (!first || (at[2] == first && at[3] == second)))
            return at[1];
    operands[0] = fresh(it);
    emit(&it->globals, opcode, operands, count);
    return operands[0];
}

static uint32_t add_variable(wrapper *it, uint32_t storage, uint32_t type) {
    uint32_t pointer = fresh(it), variable = fresh(it);
    EMIT(&it->globals, OP_TYPE_POINTER, pointer, storage, type);
    EMIT(&it->globals, OP_VARIABLE, pointer, variable, storage);
    if (storage == CLASS_INPUT || it->module->words[HEADER_VERSION] >= SPIRV_1_4)
        it->interface[it->interface_count++] = variable;
    return variable;
}

static void declare_words(wrapper *it, uint32_t binding) {
    bool modern = it->module->words[HEADER_VERSION] >= SPIRV_1_3;
    uint32_t storage = modern ? CLASS_STORAGE : CLASS_UNIFORM, block[1 + WORDS] = {fresh(it)};
    it->boolean = find_type(it, OP_TYPE_BOOL, 0, 0);
    it->word = find_type(it, OP_TYPE_INT, 32, 0);
    for (uint32_t i = 0; i < WORDS; i++) {
        block[1 + i] = it->word;
        it->numbers[i] = fresh(it);
        EMIT(&it->globals, OP_CONSTANT, it->word, it->numbers[i], i);
        EMIT(&it->decorations, OP_MEMBER_DECORATE, block[0], i, DECORATION_OFFSET, 4 * i);
    }
    emit(&it->globals, OP_TYPE_STRUCT, block, TD_COUNT_OF(block));
    it->word_pointer = fresh(it);
    EMIT(&it->globals, OP_TYPE_POINTER, it->word_pointer, storage, it->word);
    it->variable = add_variable(it, storage, block[0]);
    EMIT(&it->decorations, OP_DECORATE, block[0],
         modern ? DECORATION_BLOCK : DECORATION_BUFFER_BLOCK);
    EMIT(&it->decorations, OP_DECORATE, it->variable, DECORATION_SET, 0);
    EMIT(&it->decorations, OP_DECORATE, it->variable, DECORATION_BINDING, binding);
}

static uint32_t combine(wrapper *it, uint32_t opcode, uint32_t type, uint32_t a, uint32_t b) {
    uint32_t result = fresh(it);
    EMIT(&it->body, opcode, type, result, a, b);
    return result;
}

static uint32_t load(wrapper *it, uint32_t type, uint32_t pointer) {
    uint32_t result = fresh(it);
    EMIT(&it->body, OP_LOAD, type, result, pointer);
    return result;
}

static uint32_t point_to(wrapper *it, size_t word) {
    return combine(it, OP_ACCESS_CHAIN, it->word_pointer, it->variable, it->numbers[word]);
}

static void begin_block(wrapper *it, uint32_t label) {
    EMIT(&it->body, OP_LABEL, label);
    it->block = label;
}

static void continue_in(wrapper *it, uint32_t label) {
    EMIT(&it->body, OP_BRANCH, label);
    begin_block(it, label);
}

/* Returns the label to continue in afterwards. */
static uint32_t begin_if(wrapper *it, uint32_t condition) {
    uint32_t then = fresh(it), after = fresh(it);
    EMIT(&it->body, OP_SELECTION_MERGE, after, 0);
    EMIT(&it->body, OP_BRANCH_CONDITIONAL, condition, then, after);
    begin_block(it, then);
    return after;
}

/* An entry may list each built-in only once. Gives the type of a component as well. */
static uint32_t load_global_id(wrapper *it, uint32_t *component) {
    const td_spirv *module = it->module;
    const uint32_t *entry = module->entry, *end = entry + td_spirv_length(entry);
    for (const uint32_t *id = entry + 4 + strlen((const char *)&entry[3]) / 4; id < end; id++) {
        if (td_spirv_operand(module, *id, TD_NO_MEMBER, DECORATION_BUILT_IN) ==
            BUILT_IN_GLOBAL_ID) {
            const uint32_t *type = td_spirv_pointee(module, module->definitions[*id]);
            *component = type[2];
            return load(it, type[1], *id);
        }
    }
    uint32_t type = find_type(it, OP_TYPE_VECTOR, it->word, 3);
    uint32_t variable = add_variable(it, CLASS_INPUT, type);
    EMIT(&it->decorations, OP_DECORATE, variable, DECORATION_BUILT_IN, BUILT_IN_GLOBAL_ID);
    *component = it->word;
    return load(it, type, variable);
}

static uint32_t is_requested(wrapper *it) {
    uint32_t component, ids = load_global_id(it, &component), all = 0;
    for (uint32_t axis = 0; axis < 3; axis++) {
        uint32_t id = combine(it, OP_COMPOSITE_EXTRACT, component, ids, axis);
        uint32_t items = load(it, it->word, point_to(it, WORD(items) + axis));
        uint32_t inside = combine(it, OP_UNSIGNED_LESS, it->boolean, id, items);
        all = axis ? combine(it, OP_LOGICAL_AND, it->boolean, all, inside) : inside;
    }
    return all;
}

static void detect_cuts(wrapper *it) {
    uint32_t rounds = load(it, it->word, point_to(it, WORD(rounds))), before = it->block;
    uint32_t header = fresh(it), round = fresh(it), after = fresh(it);
    uint32_t count = fresh(it), next = fresh(it);
    continue_in(it, header);
    EMIT(&it->body, OP_PHI, it->word, count, it->numbers[0], before, next, round);
    EMIT(&it->body, OP_LOOP_MERGE, after, round, LOOP_DONT_UNROLL);
    continue_in(it, round);
    EMIT(&it->body, OP_ADD, it->word, next, count, it->numbers[1]);
    uint32_t again = combine(it, OP_UNSIGNED_LESS, it->boolean, next, rounds);
    EMIT(&it->body, OP_BRANCH_CONDITIONAL, again, header, after);
    begin_block(it, after);
    uint32_t end = begin_if(it, combine(it, OP_NOT_EQUAL, it->boolean, next, rounds));
    uint32_t cut = point_to(it, WORD(cut));
    EMIT(&it->body, OP_STORE, cut, it->numbers[1]);
    continue_in(it, end);
}

/* The new function takes over the id of the old, so that all that is said of the entry holds. */
static void write_entry(wrapper *it, td_guard guard, const uint32_t *old, uint32_t shader) {
    emit(&it->body, OP_FUNCTION, old + 1, td_spirv_length(old) - 1);
    begin_block(it, fresh(it));
    uint32_t end = guard.skips_extra ? begin_if(it, is_requested(it)) : 0, nothing = fresh(it);
    EMIT(&it->body, OP_FUNCTION_CALL, old[1], nothing, shader);
    if (guard.detects_cuts)
        detect_cuts(it);
    if (end)
        continue_in(it, end);
    uint32_t ending[] = {1 << 16 | OP_RETURN, 1 << 16 | OP_FUNCTION_END};
    td_text_append(&it->body, ending, sizeof ending);
}

static void move(td_text *part, td_text *out) {
    if (part->size)
        td_text_append(out, part->data, part->size);
    out->failed |= part->failed;
    td_text_free(part);
}

td_status td_guard_wrap(const td_spirv *module, td_guard guard, td_text *out, td_error *error) {
    wrapper it = {.module = module, .bound = module->words[HEADER_BOUND]};
    const uint32_t *old = module->functions;
    while (td_spirv_opcode(old) != OP_FUNCTION || old[2] != module->entry[2])
        old += td_spirv_length(old);
    uint32_t shader = fresh(&it), header[HEADER_WORDS];
    declare_words(&it, guard.binding);
    write_entry(&it, guard, old, shader);
    memcpy(header, module->words, sizeof header);
    header[HEADER_BOUND] = it.bound;
    td_text_append(out, header, sizeof header);
    for (const uint32_t *at = module->first; at < module->end; at += td_spirv_length(at)) {
        uint32_t opcode = td_spirv_opcode(at), length = td_spirv_length(at);
        if (opcode == OP_DECORATE || (opcode >= OP_TYPE_VOID && opcode <= OP_TYPE_FUNCTION))
            move(&it.decorations, out);
        if (at == module->functions)
            move(&it.globals, out);
        if (at == old) {
            EMIT(out, OP_FUNCTION, at[1], shader, at[3], at[4]);
            continue;
        }
        uint32_t extra = at == module->entry ? it.interface_count : 0, head = *at + (extra << 16);
        td_text_append(out, &head, sizeof head);
        td_text_append(out, at + 1, (length - 1) * sizeof *at);
        td_text_append(out, it.interface, extra * sizeof *at);
    }
    move(&it.body, out);
    return td_text_check(out, error);
}

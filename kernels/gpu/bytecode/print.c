/* Prints a kernel's variables and control flow.
 *
 * Neither language has a goto, so each block has a flag, go<block>, and runs if an earlier one set
 * it. Blocks nest as they dominate each other, which only spares tests. Barriers, and the loops
 * round them, stand outside all conditions. */
#include "kernels/gpu/bytecode/print.h"

#include <inttypes.h>
#include <stdio.h>

#define print(p, ...) td_source_print((p)->source, __VA_ARGS__)

enum { DEEPEST_NESTING = 24 };

typedef struct writer {
    const td_printer *p;
    bool stops;                         /* an item may trap or pause */
    uint32_t open[DEEPEST_NESTING + 1]; /* the blocks whose conditions are open */
    int depth;
    uint32_t ballots;
} writer;

static uint32_t words_of(td_dtype dtype) {
    return td_dtype_size(dtype) == 8 ? 2 : 1;
}

uint32_t td_flow_own_words(const td_flow *flow) {
    uint32_t words = 1;
    for (size_t i = 1; i < flow->nodes.count; i++)
        words += flow->nodes.items[i].kept ? 2 : 0;
    return words;
}

static uint32_t common_words_of(const td_flow_array *array) {
    return array->shared && array->used ? td_shared_count(array, 0) * words_of(array->dtype) : 0;
}

uint32_t td_flow_common_words(const td_flow *flow) {
    uint32_t words = 0;
    for (size_t i = 0; i < flow->arrays.count; i++)
        words += common_words_of(&flow->arrays.items[i]);
    return words;
}

static uint32_t first_word(const td_printer *p, int64_t argument) {
    uint32_t word = TD_WORD_ARGUMENTS;
    for (int64_t i = 0; i < argument; i++)
        word += td_argument_words(&p->launch->arguments[i]);
    return word;
}

static const char *type_name(const td_printer *p, uint32_t value) {
    return td_source_type(p->source, td_value_type(p, value));
}

static void print_constant(const td_printer *p, uint32_t value) {
    td_value number = {p->flow->nodes.items[value].number};
    td_dtype dtype = td_value_type(p, value);
    td_scalar scalar = dtype == TD_FLOAT32 ? td_scalar_of(dtype, number.f)
                                           : (td_scalar){.bits = (uint64_t)number.i};
    if (td_dtype_is(dtype, TD_CLASS_FLOAT))
        print(p, "bits_to_%s", type_name(p, value));
    if (words_of(dtype) == 2)
        print(p, "(0x%" PRIX64 "UL)", scalar.bits);
    else
        print(p, "(0x%" PRIX32 "u)", (uint32_t)scalar.bits);
}

static void print_given(const td_printer *p, uint32_t value) {
    const td_flow_node *node = &p->flow->nodes.items[value];
    if (node->operation == TD_NODE_CONSTANT) {
        print_constant(p, value);
    } else if (node->operation == TD_NODE_ARGUMENT) {
        uint32_t word = first_word(p, node->number);
        print(p, "whole_%s(WORD(%u), WORD(%u))", type_name(p, value), word, word + 1);
    } else if (node->operation == TD_OP_ARRAY_DIM) {
        print(p, "size%u_%d", node->array, (int)node->number);
    } else {
        int axis = (int)p->form->axes[node->number];
        switch (node->operation) {
        case TD_OP_GLOBAL_ID: print(p, "item%d", axis); break;
        case TD_OP_LOCAL_ID: print(p, "local_id(%d)", axis); break;
        case TD_OP_GROUP_ID: print(p, "group%d", axis); break;
        case TD_OP_GLOBAL_SIZE: print(p, "items%d", axis); break;
        case TD_OP_GROUP_SIZE: print(p, "GROUP_%c", 'X' + axis); break;
        default: print(p, "items%d / coordinate(GROUP_%c)", axis, 'X' + axis);
        }
    }
}

/* Those of one loop, or of the whole kernel. */
static void declare_values(const td_printer *p, uint32_t scope) {
    const td_flow_block *blocks = p->flow->blocks.items;
    uint32_t end = scope ? blocks[blocks[scope].latch].nodes.end : p->flow->nodes.count;
    for (uint32_t i = blocks[scope].nodes.first; i < end; i++) {
        const td_flow_node *node = &p->flow->nodes.items[i];
        if (!node->used || node->kind == TD_KIND_UNIT ||
            scope != (node->kept && p->form->metered ? 0 : node->scope))
            continue;
        print(p, "%s%s v%u = %s(", node->kind == TD_KIND_FLOAT ? "PRECISE " : "", type_name(p, i),
              i, type_name(p, i));
        if (td_node_is_given(node))
            print_given(p, i);
        else
            print(p, "0");
        print(p, "); \\\n");
    }
}

static void declare_shape(const td_printer *p, uint32_t number) {
    const td_flow_array *array = &p->flow->arrays.items[number];
    uint32_t word = array->shared ? 0 : first_word(p, array->argument);
    print(p, array->shared ? "int offset%u = %u" : "int offset%u = INT(%u)", number, word);
    for (int axis = 0; axis < array->rank; axis++)
        if (array->shared)
            print(p, ", size%u_%d = %d, stride%u_%d = %d", number, axis, (int)array->shape[axis],
                  number, axis, (int)td_shared_count(array, axis + 1));
        else
            print(p, ", size%u_%d = INT(%u), stride%u_%d = INT(%u)", number, axis,
                  word + 1 + 2 * axis, number, axis, word + 2 + 2 * axis);
    print(p, "; \\\n");
}

static void define_variables(const td_printer *p) {
    print(p, "#define DECLARE \\\n");
    for (uint32_t i = 0; i < p->flow->arrays.count; i++)
        declare_shape(p, i);
    for (uint32_t i = 1; i < p->flow->blocks.count; i++)
        if (p->form->resumes && td_block_can_pause(&p->flow->blocks.items[i]))
            print(p, "bool go%u = start == %u; \\\n", i, i);
        else
            print(p, "bool go%u = false; \\\n", i);
    declare_values(p, 0);
    print(p, "\n");
}

/* `place` is OWN or COMMON, and `word` an expression. */
static void print_transfer(const td_printer *p, bool save, const char *variable, td_dtype dtype,
                           const char *place, const char *word) {
    const char *type = td_source_type(p->source, dtype);
    if (!save)
        print(p, "%s = whole_%s(%s(%s), %s(%s + 1));", variable, type, place, word, place, word);
    for (uint32_t i = 0; save && i < words_of(dtype); i++)
        print(p, "%s(%s + %u) = %s_%s(%s);", place, word, i, i ? "high" : "low", type, variable);
}

static void define_transfers(const td_printer *p, bool save) {
    char variable[32], word[32];
    print(p, "#define %s_OWN", save ? "SAVE" : "RESTORE");
    for (uint32_t i = 1, next = 1; i < p->flow->nodes.count; i++) {
        if (!p->flow->nodes.items[i].kept)
            continue;
        snprintf(variable, sizeof variable, "v%u", i);
        snprintf(word, sizeof word, "%u", next);
        print(p, " \\\n");
        print_transfer(p, save, variable, td_value_type(p, i), "OWN", word);
        next += words_of(td_value_type(p, i));
    }
    print(p, "\n#define %s_COMMON", save ? "SAVE" : "RESTORE");
    for (uint32_t i = 0, next = 0; i < p->flow->arrays.count; i++) {
        const td_flow_array *array = &p->flow->arrays.items[i];
        if (!common_words_of(array))
            continue;
        snprintf(variable, sizeof variable, "buffer_a%u[i]", i);
        snprintf(word, sizeof word, "%u + %u * i", next, words_of(array->stored));
        print(p, " \\\nFOR_EACH(%d) { ", (int)td_shared_count(array, 0));
        print_transfer(p, save, variable, array->stored, "COMMON", word);
        print(p, " }");
        next += common_words_of(array);
    }
    print(p, "\n");
}

/* Defines a macro with a statement for each shared array, from its type, number and size. */
static void define_for_shared(const td_printer *p, const char *macro, const char *declarer) {
    print(p, "#define %s", macro);
    for (uint32_t i = 0; i < p->flow->arrays.count; i++) {
        const td_flow_array *array = &p->flow->arrays.items[i];
        if (!common_words_of(array))
            continue;
        const char *type = td_source_type(p->source, array->stored);
        int count = (int)td_shared_count(array, 0);
        if (declarer)
            print(p, " %s(%s buffer_a%u[%d])", declarer, type, i, count);
        else
            print(p, " FOR_EACH(%d) buffer_a%u[i] = %s(0);", count, i, type);
    }
    print(p, "\n");
}

static void define_arrays(const td_printer *p) {
    for (uint32_t i = 0; i < p->flow->arrays.count; i++) {
        const td_flow_array *array = &p->flow->arrays.items[i];
        char name[16];
        snprintf(name, sizeof name, "a%u", i);
        if (array->used && array->shared)
            print(p,
                  "#define load_%s(at) buffer_%s[at]\n#define store_%s(at, x) buffer_%s[at] = x\n",
                  name, name, name, name);
        else if (array->used)
            td_source_buffer(p->source, name, p->slots[i], array->stored, array->written);
    }
    define_for_shared(p, "SHARED_ARRAYS", "SHARED");
    define_for_shared(p, "SHARED_ARRAYS_IN_KERNEL", "SHARED_IN_KERNEL");
    define_for_shared(p, "CLEAR_COMMON", NULL);
}

/* Closes conditions down to `floor`, but for those that hold whenever block `at` runs. */
static void close_conditions(writer *w, int floor, uint32_t at, bool all) {
    for (; w->depth > floor; w->depth--) {
        if (!all && w->depth < DEEPEST_NESTING && !w->p->form->resumes &&
            td_flow_dominates(w->p->flow, w->open[w->depth - 1], at))
            return;
        print(w->p, "} \\\n");
    }
}

static void print_pause(const td_printer *p, uint32_t at, const char *condition) {
    print(p, "if (go%u && %s) { go%u = false; paused = %u; } \\\n", at, condition, at, at);
}

/* If any item of the group has stopped, the others pause here. At a latch they also vote on another
 * round, since one that is on its way to a Panic has left the loop. Returns that vote's ballot. */
static uint32_t print_barrier(writer *w, uint32_t at) {
    const td_printer *p = w->p;
    bool latch = p->flow->blocks.items[at].is_latch;
    if (!w->stops) {
        print(p, "synchronize_all(); \\\n");
        return 0;
    }
    uint32_t ballot = w->ballots;
    w->ballots += 1 + latch;
    if (latch)
        print(p, "turn++; if (go%u) ballots[%u] = turn; \\\n", at, ballot + 1);
    print(p, "VOTE(%u) synchronize%s(); \\\n", ballot, latch ? "" : "_all");
    char halted[32];
    snprintf(halted, sizeof halted, "HALTED(%u)", ballot);
    print_pause(p, at, halted);
    return ballot;
}

/* All at once, since one merge may be the source of another. */
static void print_copies(const td_printer *p, td_span copies) {
    for (int pass = 0; pass < 2; pass++)
        for (uint32_t i = copies.first; i < copies.end; i++) {
            td_copy copy = p->flow->copies.items[i];
            if (!p->flow->nodes.items[copy.to].used)
                continue;
            const char *type = type_name(p, copy.to);
            if (pass)
                print(p, "v%u = copy%u; \\\n", copy.to, i);
            else
                print(p, "%s copy%u = %s(v%u); \\\n", type, i,
                      p->doubts[copy.to] & ~p->doubts[copy.from] & TD_MAY_BE_WIDE ? "extend_int"
                                                                                  : type,
                      copy.from);
        }
}

/* Leaves its condition open. */
static void print_block(writer *w, uint32_t at) {
    const td_printer *p = w->p;
    const td_flow_block *block = &p->flow->blocks.items[at];
    print(p, "if (go%u) { \\\n", at);
    w->open[w->depth++] = at;
    if (p->form->metered && block->units)
        print(p, "fuel -= %u; \\\n", block->units);
    for (uint32_t i = block->nodes.first; i < block->nodes.end; i++) {
        const td_flow_node *node = &p->flow->nodes.items[i];
        if (!node->used || td_node_is_given(node) || node->operation == TD_NODE_MERGE)
            continue;
        if (p->doubts[i] & TD_MAY_FAULT) {
            td_print_check(p, i);
            print(p, "} if (go%u) { \\\n", at);
        }
        td_print_node(p, i);
    }
    print_copies(p, block->copies);
    print(p, "go%u = false;", at);
    if (block->condition)
        print(p, " go%u = v%u; go%u = !v%u;", block->next[0], block->condition, block->next[1],
              block->condition);
    else if (block->next[0])
        print(p, " go%u = true;", block->next[0]);
    print(p, " \\\n");
}

/* Prints the blocks of a loop, or of the whole kernel. Returns the ballot of a latch that has one.
 */
static uint32_t print_blocks(writer *w, uint32_t loop);

/* Items that leave a loop at different times must leave at its top. Otherwise lavapipe lets the
 * later rounds of the others overwrite what an item loaded in its last. */
static void print_loop(writer *w, uint32_t header) {
    const td_printer *p = w->p;
    const td_flow_block *block = &p->flow->blocks.items[header];
    if (block->synchronized)
        print(p, "do { \\\n");
    else if (p->form->resumes)
        print(p, "for (bool on = go%u || (start > %u && start <= %u); on; on = go%u) { \\\n",
              header, header, block->latch, header);
    else
        print(p, "while (go%u) { \\\n", header);
    declare_values(p, header);
    uint32_t ballot = print_blocks(w, header);
    if (!block->synchronized)
        print(p, "} \\\n");
    else if (w->stops)
        print(p, "} while (!HALTED(%u) && ballots[%u] == turn); \\\n", ballot, ballot + 1);
    else
        print(p, "} while (go%u); \\\n", header);
}

static uint32_t print_blocks(writer *w, uint32_t loop) {
    const td_flow *flow = w->p->flow;
    uint32_t end = loop ? flow->blocks.items[loop].latch + 1 : flow->blocks.count, ballot = 0;
    int floor = w->depth;
    for (uint32_t at = loop; at < end; at++) {
        const td_flow_block *block = &flow->blocks.items[at];
        bool inner = block->latch && at != loop;
        bool waits = block->barrier || (block->is_latch && block->synchronized && w->stops);
        close_conditions(w, floor, at, waits || (inner && block->synchronized));
        if (inner) {
            print_loop(w, at);
            at = block->latch;
            continue;
        }
        if (block->is_latch && w->p->form->metered)
            print_pause(w->p, at, "fuel <= 0");
        if (waits)
            ballot = print_barrier(w, at);
        print_block(w, at);
    }
    close_conditions(w, floor, 0, true);
    return ballot;
}

static void define_grid(const td_printer *p) {
    const td_form *form = p->form;
    const char *read = form->wide ? "LONG" : "INT";
    print(p, "#define coordinate %s\n",
          td_source_type(p->source, form->wide ? TD_INT64 : TD_INT32));
    print(p, "#define FIRST_GROUP(axis) %s(%d + 2 * axis)\n", read, TD_WORD_FIRST_GROUP);
    print(p, "#define ITEMS(axis) %s(%d + 2 * axis)\n#define IN_GRID true", read, TD_WORD_ITEMS);
    for (int axis = 0; axis < 3; axis++)
        if (form->padded && form->group[axis] > 1)
            print(p, " && item%d < items%d", axis, axis);
    print(p, "\n#define FUEL INT(%d)\n#define SLICE_ITEMS INT(%d)\n", TD_WORD_FUEL,
          TD_WORD_SLICE_ITEMS);
    print(p, "#define COUNTS_ALL (WORD(%d) != 0u)\n", TD_WORD_COUNTS_ALL);
}

/* Makes `anchor` zero, but computed from all the arguments' words, which must then be loaded before
 * any branch. PoCL cannot lift a conditional load out of its loop over the items, and then gathers
 * elements. The operators alternate, or its compiler would load the words as vectors. */
static void define_anchor(const td_printer *p) {
    print(p, "#define ANCHOR");
    if (td_source_is_opencl(p->source) && p->source->driver->device.software)
        for (uint32_t i = TD_WORD_ITEMS; i < p->source->parameter_count; i++)
            print(p, " anchor %c= WORD(%u);", i % 2 ? '^' : '+', i);
    print(p, " anchor &= WORD(%d);\n", TD_WORD_ZERO);
}

static void define_state(const td_printer *p) {
    td_source *source = p->source;
    td_source_buffer(source, "state", 0, TD_UINT32, true);
    td_source_define(source, "FAULT_WORD", offsetof(td_launch_report, fault) / 4);
    td_source_define(source, "PAUSED_WORD", offsetof(td_launch_report, paused) / 4);
    td_source_define(source, "SPENT_WORD", offsetof(td_launch_report, spent) / 4);
    td_source_define(source, "OPERAND_WORD", offsetof(td_launch_report, operands) / 4);
    td_source_define(source, "REPORT_WORDS", sizeof(td_launch_report) / 4);
    td_source_define(source, "OWN_WORDS", td_flow_own_words(p->flow));
}

void td_print_kernel(const td_printer *p) {
    td_source *source = p->source;
    bool faults = false, metered = p->form->metered;
    for (size_t i = 0; i < p->flow->nodes.count; i++)
        faults |= p->doubts[i] & TD_MAY_FAULT;
    uint32_t common_words = td_flow_common_words(p->flow);
    writer w = {p, faults || metered, .ballots = metered && common_words};
    source->share_bindings = true;
    source->coherent = p->flow->has_barriers;
    source->parameter_count = first_word(p, (int64_t)p->launch->argument_count);
    memcpy(source->group_size, p->form->group, sizeof source->group_size);
    define_grid(p);
    define_anchor(p);
    define_arrays(p);
    if (w.stops)
        define_state(p);
    if (metered) {
        define_transfers(p, true);
        define_transfers(p, false);
    }
    define_variables(p);
    print(p, "#define RUN \\\n");
    print_blocks(&w, 0);
    print(p, "\n");
    td_source_define(source, "FAULTS", faults);
    td_source_define(source, "METERED", metered);
    td_source_define(source, "RESUMES", p->form->resumes);
    td_source_define(source, "BALLOTS", w.ballots);
    td_source_define(source, "COMMON_WORDS", common_words);
    if (4 * (common_words + w.ballots) > source->driver->shared_bytes)
        td_source_decline(source, "it needs more shared memory than the device has");
}

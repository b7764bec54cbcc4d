/* Turns a kernel and its helpers into one set of blocks, whose nodes work on variables. */
#include "kernels/gpu/bytecode/graph.h"

enum { MOST_INSTRUCTIONS = 1 << 14 };

/* The variables that the expansion of one instruction uses. Registers come after them. */
enum { POSITION = 1, FIRST, SECOND, THIRD, FOURTH, REGISTERS };

typedef struct builder {
    td_flow *flow;
    const td_module *module;
    uint32_t block; /* being filled */
    td_site site;
    bool failed;
} builder;

/* One call of a function. */
typedef struct frame {
    uint32_t number;
    const td_function *function;
    uint32_t variables, blocks; /* the first of each */
    uint32_t *arrays;           /* for each register that holds one */
    uint32_t result, after;     /* the caller's variable and block */
} frame;

/* Out of memory, the entry stands in for any block. */
static uint32_t add_block(builder *b) {
    b->failed |= !td_vector_push(&b->flow->blocks, (td_flow_block){0});
    return b->failed ? 0 : (uint32_t)b->flow->blocks.count - 1;
}

static td_flow_block *current(const builder *b) {
    return &b->flow->blocks.items[b->failed ? 0 : b->block];
}

static void begin(builder *b, uint32_t block) {
    b->block = block;
    current(b)->nodes = (td_span){b->flow->nodes.count, b->flow->nodes.count};
}

static void continue_in_new_block(builder *b) {
    uint32_t next = add_block(b);
    current(b)->next[0] = next;
    begin(b, next);
}

static void branch(builder *b, uint32_t condition, uint32_t yes, uint32_t no) {
    current(b)->condition = condition;
    for (int side = 0; side < 2; side++) {
        uint32_t edge = add_block(b);
        current(b)->next[side] = edge;
        b->flow->blocks.items[edge].next[0] = side ? no : yes;
    }
}

static uint32_t add(builder *b, uint32_t variable, td_flow_node node) {
    node.variable = variable;
    node.site = b->site;
    b->failed |= !td_vector_push(&b->flow->nodes, node);
    current(b)->nodes.end = b->flow->nodes.count;
    return variable;
}

static uint32_t constant(builder *b, uint32_t variable, td_kind kind, int64_t bits) {
    return add(b, variable, (td_flow_node){TD_NODE_CONSTANT, kind, .number = bits});
}

static void move(builder *b, uint32_t to, uint32_t from) {
    add(b, to, (td_flow_node){TD_OP_MOV, .in = {from}});
}

static uint32_t apply(builder *b, uint32_t to, td_opcode opcode, td_kind kind, uint32_t x,
                      uint32_t y) {
    if (opcode == TD_OP_GT_I || opcode == TD_OP_GE_I)
        return apply(b, to, opcode == TD_OP_GT_I ? TD_OP_LT_I : TD_OP_LE_I, kind, y, x);
    if (opcode == TD_OP_GT_F || opcode == TD_OP_GE_F)
        return apply(b, to, opcode == TD_OP_GT_F ? TD_OP_LT_F : TD_OP_LE_F, kind, y, x);
    return add(b, to, (td_flow_node){opcode, kind, {x, y}});
}

static uint32_t variable_of(const frame *f, const td_instruction *it, uint32_t operand) {
    return operand < it->count && td_operand_is_register(&it->operands[operand])
               ? f->variables + (uint32_t)it->operands[operand].value
               : 0;
}

static td_kind kind_of(const frame *f, const td_instruction *it, uint32_t operand) {
    return f->function->registers[it->operands[operand].value]->kind;
}

/* Tries to replace what it saw until nothing else has come between. Returns what it replaced. The
 * first attempt is a guess, because a plain load would race with the other items' atomics. */
static uint32_t retry(builder *b, td_opcode opcode, uint32_t array, uint32_t at, uint32_t value) {
    constant(b, SECOND, TD_KIND_INT, 0);
    continue_in_new_block(b);
    current(b)->retries = true;
    current(b)->units = 1;
    move(b, THIRD, SECOND);
    add(b, FOURTH, (td_flow_node){TD_NODE_COMBINE, TD_KIND_INT, {THIRD, value}, array, opcode});
    add(b, SECOND, (td_flow_node){TD_OP_ARRAY_ATOMIC_CAS, TD_KIND_INT, {at, THIRD, FOURTH}, array});
    uint32_t after = add_block(b);
    branch(b, apply(b, FOURTH, TD_OP_EQ_I, TD_KIND_BOOL, SECOND, THIRD), after, b->block);
    begin(b, after);
    return SECOND;
}

static void access_array(builder *b, const frame *f, const td_instruction *it) {
    td_opcode opcode = it->info->opcode;
    uint32_t place = opcode != TD_OP_ARRAY_STORE, array = f->arrays[it->operands[place].value];
    td_flow_array *known = &b->flow->arrays.items[array];
    known->written |= opcode != TD_OP_ARRAY_LOAD;
    uint32_t indices = it->count - known->rank;
    td_flow_node node = {opcode, place ? td_element_kind(known->stored) : TD_KIND_UNIT,
                         .array = array};
    for (int axis = 0; axis < known->rank; axis++) {
        uint32_t index = variable_of(f, it, indices + axis);
        node.in[0] =
            add(b, POSITION,
                (td_flow_node){TD_NODE_INDEX, TD_KIND_INT, {index, node.in[0]}, array, axis});
    }
    for (uint32_t i = place + 1; i < indices; i++)
        node.in[i - place] = variable_of(f, it, i);
    uint32_t result = place ? variable_of(f, it, 0) : 0;
    if (known->stored == known->dtype) {
        add(b, result, node);
        return;
    }
    if (node.in[1])
        node.in[1] =
            add(b, FIRST, (td_flow_node){TD_NODE_ENCODE, TD_KIND_INT, {node.in[1]}, array});
    uint32_t old = td_opcode_is_atomic(opcode) && opcode != TD_OP_ARRAY_ATOMIC_EXCHANGE
                       ? retry(b, opcode, array, node.in[0], node.in[1])
                       : add(b, place ? SECOND : 0, node);
    if (result)
        add(b, result, (td_flow_node){TD_NODE_DECODE, TD_KIND_FLOAT, {old}, array});
}

static void load_constant(builder *b, const frame *f, const td_instruction *it) {
    td_opcode opcode = it->info->opcode;
    td_kind kind = kind_of(f, it, 0);
    int64_t bits = it->count > 1 ? it->operands[1].value : opcode == TD_OP_LOAD_TRUE;
    if (opcode == TD_OP_LOAD_K && kind != TD_KIND_STR)
        bits = b->module->constants[bits].value.i;
    constant(b, variable_of(f, it, 0),
             kind == TD_KIND_BOOL || kind == TD_KIND_FLOAT ? kind : TD_KIND_INT, bits);
}

static void inline_function(builder *b, frame *f);

static void call(builder *b, const frame *f, const td_instruction *it) {
    uint32_t number = (uint32_t)it->operands[1].value;
    frame callee = {number, &b->module->functions[number],
                    f->variables + f->function->register_count, .result = variable_of(f, it, 0),
                    .after = add_block(b)};
    uint32_t arrays[TD_MAX_PARAMETERS] = {0};
    callee.arrays = arrays;
    for (uint32_t i = 2; i < it->count; i++)
        if (kind_of(f, it, i) == TD_KIND_ARRAY)
            arrays[i - 2] = f->arrays[it->operands[i].value];
        else
            move(b, callee.variables + i - 2, variable_of(f, it, i));
    inline_function(b, &callee);
    begin(b, callee.after);
}

/* `next` are the successors of the instruction's block. Returns false if it has chosen among them.
 */
static bool translate(builder *b, const frame *f, const td_instruction *it, const uint32_t *next) {
    td_opcode opcode = it->info->opcode;
    uint32_t x = variable_of(f, it, 0), y = variable_of(f, it, 1), z = variable_of(f, it, 2);
    uint32_t fall = next[TD_EDGE_FALL], jump = next[TD_EDGE_JUMP];
    switch (opcode) {
    case TD_OP_NOP:
    case TD_OP_SHARED_ARRAY: break;
    case TD_OP_MOV: move(b, x, y); break;
    case TD_OP_LOAD_K ... TD_OP_LOAD_UNIT:
    case TD_OP_LOAD_SMALL_I: load_constant(b, f, it); break;
    case TD_OP_INC:
    case TD_OP_DEC:
        apply(b, x, opcode == TD_OP_INC ? TD_OP_ADD_I : TD_OP_SUB_I, TD_KIND_INT, y,
              constant(b, FIRST, TD_KIND_INT, 1));
        break;
    case TD_OP_JMP: current(b)->next[0] = jump; return false;
    case TD_OP_JMP_IF: branch(b, x, jump, fall); return false;
    case TD_OP_JMP_NOT: branch(b, x, fall, jump); return false;
    case TD_OP_JMP_EQ ... TD_OP_JMP_GE:
        branch(b, apply(b, FIRST, opcode - TD_OP_JMP_EQ + TD_OP_EQ_I, TD_KIND_BOOL, x, y), jump,
               fall);
        return false;
    case TD_OP_RET:
    case TD_OP_RET_V:
        if (f->result)
            move(b, f->result, x ? x : constant(b, FIRST, TD_KIND_INT, 0));
        current(b)->next[0] = f->after;
        return false;
    case TD_OP_CALL: call(b, f, it); break;
    case TD_OP_ASSERT: apply(b, 0, opcode, TD_KIND_UNIT, x, y); break;
    case TD_OP_PANIC:
    case TD_OP_UNREACHABLE:
        apply(b, 0, TD_OP_ASSERT, TD_KIND_UNIT, constant(b, FIRST, TD_KIND_BOOL, 0), x);
        return false;
    case TD_OP_GLOBAL_ID ... TD_OP_GROUP_COUNT:
        add(b, x, (td_flow_node){opcode, TD_KIND_INT, .number = it->operands[1].value});
        break;
    case TD_OP_ARRAY_DIM:
        add(b, x,
            (td_flow_node){opcode, TD_KIND_INT, .array = f->arrays[it->operands[1].value],
                           .number = it->operands[2].value});
        break;
    case TD_OP_BARRIER:
        continue_in_new_block(b);
        current(b)->barrier = true;
        break;
    case TD_OP_ARRAY_LOAD:
    case TD_OP_ARRAY_STORE:
    case TD_OP_ARRAY_ATOMIC_ADD ... TD_OP_ARRAY_ATOMIC_CAS: access_array(b, f, it); break;
    default: apply(b, x, opcode, kind_of(f, it, 0), y, z);
    }
    return true;
}

/* The current block goes on into the function. */
static void inline_function(builder *b, frame *f) {
    const td_function *function = f->function;
    const td_kernel_facts *facts = function->kernel;
    td_flow *flow = b->flow;
    flow->variable_count = TD_MAX(flow->variable_count, f->variables + function->register_count);
    f->blocks = current(b)->next[0] = flow->blocks.count;
    for (uint32_t i = 0; i < facts->order_count; i++)
        add_block(b);
    for (uint32_t i = 0; i < facts->order_count && !b->failed; i++) {
        const td_basic_block *block = &function->blocks[facts->order[i]];
        uint32_t next[TD_EDGE_COUNT] = {0};
        for (int edge = 0; edge < TD_EDGE_COUNT; edge++)
            if (block->next[edge] != TD_NO_BLOCK)
                next[edge] = f->blocks + facts->blocks[block->next[edge]].position;
        begin(b, f->blocks + i);
        bool falls = true;
        for (uint32_t at = block->first; at < block->end; at++) {
            b->site = (td_site){f->number, at};
            current(b)->units += function->instructions[at].info->cost;
            falls = translate(b, f, &function->instructions[at], next);
        }
        if (falls)
            current(b)->next[0] = next[TD_EDGE_FALL];
    }
}

static td_flow_array *add_array(builder *b, const frame *f, uint32_t holder) {
    const td_type *type = f->function->registers[holder];
    td_dtype stored = type->dtype == TD_FLOAT32   ? TD_INT32
                      : type->dtype == TD_FLOAT64 ? TD_INT64
                                                  : type->dtype;
    f->arrays[holder] = b->flow->arrays.count++;
    td_flow_array *array = &b->flow->arrays.items[f->arrays[holder]];
    *array = (td_flow_array){type->dtype, stored, type->rank};
    return array;
}

bool td_flow_inline(td_flow *flow, const td_module *module, uint32_t function) {
    const td_function *kernel = &module->functions[function];
    const td_kernel_facts *facts = kernel->kernel;
    flow->precision = kernel->signature.precision;
    flow->sees_groups = facts->sees_groups;
    flow->has_barriers = facts->has_barriers;
    if (facts->inlined_instructions > MOST_INSTRUCTIONS) {
        flow->declined = TD_TOO_LARGE;
        return true;
    }
    builder b = {flow, module};
    frame f = {function, kernel, REGISTERS,
               .arrays = td_arena_new(&flow->arena, uint32_t, kernel->register_count + 1)};
    uint32_t parameter_count = kernel->signature.parameter_count;
    if (!f.arrays || !td_vector_push(&flow->nodes, (td_flow_node){0}) ||
        !td_vector_push(&flow->blocks, (td_flow_block){0}) ||
        !td_vector_reserve(&flow->arrays, parameter_count + facts->shared_count))
        return false;
    begin(&b, 0);
    for (uint32_t i = 0; i < parameter_count; i++) {
        const td_type *type = kernel->registers[i];
        if (type->kind == TD_KIND_ARRAY)
            add_array(&b, &f, i)->argument = i;
        else if (td_type_is_number(type))
            add(&b, REGISTERS + i, (td_flow_node){TD_NODE_ARGUMENT, type->kind, .number = i});
        else
            constant(&b, REGISTERS + i, TD_KIND_INT, 0);
    }
    for (uint32_t i = 0; i < facts->shared_count; i++) {
        td_flow_array *array = add_array(&b, &f, facts->shared[i].holder);
        array->shared = true;
        memcpy(array->shape, facts->shared[i].shape, sizeof array->shape);
    }
    inline_function(&b, &f);
    return !b.failed;
}

void td_flow_free(td_flow *flow) {
    td_free(flow->nodes.items);
    td_free(flow->blocks.items);
    td_free(flow->arrays.items);
    td_free(flow->copies.items);
    td_free(flow->assumptions.items);
    td_arena_free(&flow->arena);
}

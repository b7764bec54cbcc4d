/* The control-flow graph, and which registers are live in it.
 *
 * Registers are analysed in groups of 64, a bit each, so that memory grows with the code and not
 * with blocks times registers. A register that is live on entry and is no parameter is read before
 * it is written on some path, so one analysis serves both initialisation and last uses. */
#include "runtime/module/verifier.h"

enum { GROUP = 64 };

/* One register operand. */
typedef struct mention {
    td_operand *operand;
    uint32_t instruction, block;
} mention;

/* One group's registers at one block. */
typedef struct block_bits {
    uint64_t written, live_in, live_out, unset;
    uint64_t kept; /* wanted by a handler that the block's exceptions can reach */
    bool queued;
} block_bits;

typedef struct flow {
    td_verifier *verifier;
    td_function *function;
    td_arena scratch;
    mention *mentions; /* by group, then in the order of the code, with reads before writes */
    size_t *group_ends;
    block_bits *bits;
    uint32_t *queue, queued;
    uint32_t *reached, reached_count; /* the reachable blocks, each after its handler */
} flow;

static void enqueue(flow *f, uint32_t block) {
    if (!f->bits[block].queued)
        f->queue[f->queued++] = block;
    f->bits[block].queued = true;
}

static uint32_t dequeue(flow *f) {
    uint32_t block = f->queue[--f->queued];
    f->bits[block].queued = false;
    return block;
}

static bool link_backwards(td_arena *arena, td_function *function) {
    td_basic_block *blocks = function->blocks;
    uint32_t *edges = td_arena_new(arena, uint32_t, TD_EDGE_COUNT * function->block_count);
    if (!edges)
        return false;
    for (uint32_t b = 0; b < function->block_count; b++)
        for (int edge = 0; edge < TD_EDGE_COUNT; edge++)
            if (blocks[b].next[edge] != TD_NO_BLOCK)
                blocks[blocks[b].next[edge]].previous_count++;
    for (uint32_t b = 0; b < function->block_count; b++)
        blocks[b].previous = edges += blocks[b].previous_count;
    for (uint32_t b = function->block_count; b--;)
        for (int edge = 0; edge < TD_EDGE_COUNT; edge++)
            if (blocks[b].next[edge] != TD_NO_BLOCK)
                *--blocks[blocks[b].next[edge]].previous = b;
    return true;
}

static bool build_blocks(flow *f) {
    td_function *function = f->function;
    td_arena *arena = &f->verifier->module->arena;
    uint32_t count = function->instruction_count;
    /* First whether a block starts at each instruction, then the number of its block. */
    uint32_t *block_of = td_arena_new(&f->scratch, uint32_t, count + 1);
    if (!block_of)
        return false;
    for (uint32_t i = 0; i < count; i++) {
        const td_operand *target = td_instruction_target(&function->instructions[i]);
        if (target)
            block_of[target->value] = true;
        if (target || function->instructions[i].info->flags & TD_ENDS_BLOCK ||
            function->instructions[i].info->opcode == TD_OP_TRY_END)
            block_of[i + 1] = true;
    }
    block_of[0] = 0;
    for (uint32_t i = 1; i < count; i++)
        block_of[i] += block_of[i - 1];
    function->block_count = block_of[count - 1] + 1;
    block_of[count] = TD_NO_BLOCK;
    function->blocks = td_arena_new(arena, td_basic_block, function->block_count);
    if (!function->blocks)
        return false;
    for (uint32_t i = 0, first = 0; i < count; i++) {
        if (block_of[i] == block_of[i + 1])
            continue;
        const td_operand *target = td_instruction_target(&function->instructions[i]);
        td_basic_block *block = &function->blocks[block_of[i]];
        block->first = first;
        block->end = first = i + 1;
        block->next[TD_EDGE_FALL] =
            function->instructions[i].info->flags & TD_ENDS_BLOCK ? TD_NO_BLOCK : block_of[i + 1];
        block->next[TD_EDGE_JUMP] = target ? block_of[target->value] : TD_NO_BLOCK;
    }
    return link_backwards(arena, function);
}

static uint32_t handler_of(const flow *f, uint32_t block) {
    return f->function->instructions[f->function->blocks[block].first].handler;
}

/* Every way into a block must be under the same TryBegins. */
static void reach(flow *f, uint32_t number, uint32_t handler) {
    if (number == TD_NO_BLOCK)
        return;
    td_basic_block *block = &f->function->blocks[number];
    if (block->reachable) {
        if (handler_of(f, number) != handler)
            td_defect(f->verifier, block->first, "paths meet here under different TryBegins");
        return;
    }
    block->reachable = true;
    f->reached[f->reached_count++] = number;
    for (uint32_t i = block->first; i < block->end; i++)
        f->function->instructions[i].handler = handler;
}

static void reach_successors(flow *f, uint32_t number) {
    const td_basic_block *block = &f->function->blocks[number];
    td_opcode ending = f->function->instructions[block->end - 1].info->opcode;
    uint32_t handler = handler_of(f, number);
    reach(f, block->next[TD_EDGE_JUMP], handler);
    if (ending == TD_OP_TRY_BEGIN)
        handler = block->next[TD_EDGE_JUMP] + 1;
    else if (ending == TD_OP_TRY_END && handler)
        handler = handler_of(f, handler - 1);
    else if (ending == TD_OP_TRY_END)
        td_defect(f->verifier, block->end - 1, "there is no TryBegin to end");
    else if (ending == TD_OP_TAIL_CALL && handler)
        td_defect(f->verifier, block->end - 1, "a tail call cannot be under a TryBegin");
    else if (ending == TD_OP_CASE && block->first + 1 == block->end && block->previous_count != 1)
        td_defect(f->verifier, block->first, "a Case cannot be jumped to");
    reach(f, block->next[TD_EDGE_FALL], handler);
}

static void mark_reachable(flow *f) {
    td_basic_block *blocks = f->function->blocks;
    reach(f, 0, 0);
    for (uint32_t i = 0; i < f->reached_count; i++)
        reach_successors(f, f->reached[i]);
    const td_basic_block *last = &blocks[f->function->block_count - 1];
    if (last->reachable && !(f->function->instructions[last->end - 1].info->flags & TD_ENDS_BLOCK))
        td_defect(f->verifier, last->end - 1, "execution runs off the end of the function");
}

/* Advances each group's end past its mentions, and stores them if there is room yet. */
static void place_mentions(flow *f) {
    for (uint32_t i = 0, block = 0; i < f->function->instruction_count; i++) {
        const td_instruction *instruction = &f->function->instructions[i];
        block += i == f->function->blocks[block].end;
        for (td_role role = TD_ROLE_READ; role <= TD_ROLE_WRITE; role++) {
            for (uint32_t k = 0; k < instruction->count; k++) {
                td_operand *operand = &instruction->operands[k];
                if (operand->role != role)
                    continue;
                size_t at = f->group_ends[operand->value / GROUP]++;
                if (f->mentions)
                    f->mentions[at] = (mention){operand, i, block};
            }
        }
    }
}

static bool sort_mentions(flow *f, uint32_t groups) {
    f->group_ends = td_arena_new(&f->scratch, size_t, groups);
    if (!f->group_ends)
        return false;
    place_mentions(f);
    size_t total = 0;
    for (uint32_t group = 0; group < groups; group++) {
        size_t count = f->group_ends[group];
        f->group_ends[group] = total;
        total += count;
    }
    f->mentions = td_arena_new(&f->scratch, mention, total);
    if (f->mentions)
        place_mentions(f);
    return f->mentions != NULL;
}

static uint64_t bit_of(const mention *m) {
    return UINT64_C(1) << m->operand->value % GROUP;
}

static void solve_liveness(flow *f, const mention *first, const mention *end) {
    memset(f->bits, 0, f->function->block_count * sizeof *f->bits);
    f->verifier->steps_left -= f->function->block_count;
    for (const mention *m = first; m < end; m++) {
        block_bits *bits = &f->bits[m->block];
        if (m->operand->role == TD_ROLE_WRITE) {
            bits->written |= bit_of(m);
        } else if (!(bits->written & bit_of(m))) {
            bits->live_in |= bit_of(m);
            enqueue(f, m->block);
        }
    }
    while (f->queued && f->verifier->steps_left >= 0) {
        uint32_t b = dequeue(f);
        const td_basic_block *block = &f->function->blocks[b];
        f->verifier->steps_left -= block->previous_count;
        for (uint32_t i = 0; i < block->previous_count; i++) {
            block_bits *before = &f->bits[block->previous[i]];
            before->live_out |= f->bits[b].live_in;
            uint64_t fresh = before->live_out & ~before->written & ~before->live_in;
            before->live_in |= fresh;
            if (fresh)
                enqueue(f, block->previous[i]);
        }
    }
}

/* An exception may come at any point of a block, so what its handler reads is live all through. */
static void keep_for_handlers(flow *f) {
    for (uint32_t i = 0; i < f->reached_count; i++) {
        block_bits *bits = &f->bits[f->reached[i]];
        uint32_t handler = handler_of(f, f->reached[i]);
        if (handler)
            bits->kept = f->bits[handler - 1].live_in;
        bits->live_in |= bits->kept;
        bits->live_out |= bits->kept;
    }
}

/* These keep their objects until they are written again or the function returns. */
static uint64_t find_borrowed(const flow *f, const mention *first, const mention *end) {
    uint64_t borrowed = 0;
    for (const mention *m = first; m < end; m++) {
        const td_instruction *instruction = &f->function->instructions[m->instruction];
        if (td_opcode_borrows(instruction->info->opcode) && m->operand == &instruction->operands[1])
            borrowed |= bit_of(m);
    }
    return borrowed;
}

static void mark_last_uses(const flow *f, uint64_t borrowed, const mention *first,
                           const mention *end) {
    uint64_t live = 0, live_after = 0;
    for (const mention *m = end; m > first;) {
        m--;
        if (m + 1 == end || m[1].block != m->block)
            live = f->bits[m->block].live_out;
        live |= f->bits[m->block].kept | borrowed;
        if (m + 1 == end || m[1].instruction != m->instruction)
            live_after = live;
        bool writes = m->operand->role == TD_ROLE_WRITE;
        m->operand->last = !((writes ? live_after : live) & bit_of(m));
        live = writes ? live & ~bit_of(m) : live | bit_of(m);
    }
}

/* Follows the registers that are `unset` on entry to the instructions that read them. */
static void report_unset(flow *f, uint64_t unset, const mention *first, const mention *end) {
    f->bits[0].unset = unset;
    for (enqueue(f, 0); f->queued && f->verifier->steps_left-- >= 0;) {
        uint32_t b = dequeue(f);
        uint64_t leaving = f->bits[b].unset & ~f->bits[b].written;
        for (int edge = 0; edge < TD_EDGE_COUNT; edge++) {
            uint32_t next = f->function->blocks[b].next[edge];
            if (next != TD_NO_BLOCK && leaving & ~f->bits[next].unset) {
                f->bits[next].unset |= leaving;
                enqueue(f, next);
            }
        }
    }
    for (const mention *m = first; m < end; m++) {
        if (m->operand->role == TD_ROLE_READ && f->bits[m->block].unset & bit_of(m))
            td_defect(f->verifier, m->instruction, "register %d may be read before it is written",
                      (int)m->operand->value);
        f->bits[m->block].unset &= ~bit_of(m);
    }
}

static bool list_registers(flow *f, uint32_t group, uint64_t bits, const td_register_list **list) {
    for (; bits; bits &= bits - 1) {
        td_register_list *node = td_arena_new(&f->verifier->module->arena, td_register_list, 1);
        if (!node)
            return false;
        *node = (td_register_list){group * GROUP + (uint32_t)__builtin_ctzll(bits), *list};
        *list = node;
    }
    return true;
}

static bool analyse_group(flow *f, uint32_t group) {
    td_function *function = f->function;
    const mention *first = f->mentions + (group ? f->group_ends[group - 1] : 0);
    const mention *end = f->mentions + f->group_ends[group];
    uint64_t parameters = 0, tensors = 0;
    for (uint32_t r = group * GROUP; r < TD_MIN((group + 1) * GROUP, function->register_count);
         r++) {
        parameters |= (uint64_t)(r < function->signature.parameter_count) << r % GROUP;
        tensors |= (uint64_t)function->registers[r]->holds_tensor << r % GROUP;
    }
    solve_liveness(f, first, end);
    keep_for_handlers(f);
    uint64_t borrowed = find_borrowed(f, first, end);
    tensors &= ~borrowed;
    mark_last_uses(f, borrowed, first, end);
    if (f->bits[0].live_in & ~parameters)
        report_unset(f, f->bits[0].live_in & ~parameters, first, end);
    for (uint32_t b = 0; tensors && b < function->block_count; b++) {
        td_basic_block *block = &function->blocks[b];
        for (int edge = 0; edge < TD_EDGE_COUNT; edge++) {
            if (block->next[edge] == TD_NO_BLOCK)
                continue;
            uint64_t dying = tensors & f->bits[b].live_out & ~f->bits[block->next[edge]].live_in;
            if (!list_registers(f, group, dying, &block->dying[edge]))
                return false;
        }
    }
    return list_registers(f, group, parameters & tensors & ~f->bits[0].live_in, &function->unread);
}

static bool analyse(flow *f) {
    uint32_t groups = TD_DIVIDE_UP(f->function->register_count, GROUP);
    if (!build_blocks(f) || !sort_mentions(f, groups))
        return false;
    f->bits = td_arena_new(&f->scratch, block_bits, f->function->block_count);
    f->queue = td_arena_new(&f->scratch, uint32_t, f->function->block_count);
    f->reached = td_arena_new(&f->scratch, uint32_t, f->function->block_count);
    if (!f->bits || !f->queue || !f->reached)
        return false;
    mark_reachable(f);
    for (uint32_t group = 0; group < groups && f->verifier->steps_left >= 0; group++)
        if (!analyse_group(f, group))
            return false;
    if (f->verifier->steps_left < 0)
        td_defect(f->verifier, TD_NO_INSTRUCTION,
                  "flow_steps is over its limit: split the function into smaller ones");
    return true;
}

td_status td_function_analyse(td_verifier *verifier, td_error *error) {
    if (!verifier->function->instruction_count) {
        td_defect(verifier, TD_NO_INSTRUCTION, "the function has no instructions");
        return TD_OK;
    }
    flow f = {verifier, verifier->function};
    bool done = analyse(&f);
    td_arena_free(&f.scratch);
    return done ? TD_OK : td_out_of_memory(error);
}

/* The shape of a kernel's control flow: its order, dominators, loops and post-dominators. */
#include "runtime/module/kernel.h"
#include "runtime/module/verifier.h"

/* The flow, forwards from the entry or backwards from an extra block that follows every end. */
typedef struct graph {
    td_verifier *verifier;
    const td_basic_block *blocks;
    uint32_t extra;
    bool backwards;
    bool *ends;
    uint32_t *order, count; /* reverse postorder */
    uint32_t *position, *dominator;
    uint32_t *stack, *cursor; /* scratch, with an entry for each block */
} graph;

/* The number of a block's edges along the direction or against it. Some may be TD_NO_BLOCK. */
static uint32_t edge_count(const graph *g, uint32_t block, bool along) {
    if (block == g->extra)
        return along ? g->extra : 0;
    return along == g->backwards ? g->blocks[block].previous_count
                                 : (uint32_t)TD_EDGE_COUNT + g->backwards;
}

static uint32_t edge(const graph *g, uint32_t block, bool along, uint32_t index) {
    if (block == g->extra)
        return g->ends[index] ? index : TD_NO_BLOCK;
    if (along == g->backwards) {
        uint32_t previous = g->blocks[block].previous[index];
        return g->blocks[previous].reachable ? previous : TD_NO_BLOCK;
    }
    if (index == TD_EDGE_COUNT)
        return g->ends[block] ? g->extra : TD_NO_BLOCK;
    /* The jump first, so that reverse postorder keeps to the order of the code where it can. */
    return g->blocks[block].next[TD_EDGE_JUMP - index];
}

/* Appends the blocks that `root` leads to and that have no position yet, in postorder. */
static void search(graph *g, uint32_t root) {
    uint32_t depth = 0;
    g->stack[depth++] = root;
    g->position[root] = g->cursor[root] = 0;
    while (depth) {
        uint32_t block = g->stack[depth - 1];
        if (g->cursor[block] == edge_count(g, block, true)) {
            g->order[g->count++] = g->stack[--depth];
            continue;
        }
        uint32_t next = edge(g, block, true, g->cursor[block]++);
        if (next != TD_NO_BLOCK && g->position[next] == TD_NO_BLOCK) {
            g->position[next] = g->cursor[next] = 0;
            g->stack[depth++] = next;
        }
    }
}

static void forget_order(graph *g) {
    g->count = 0;
    for (uint32_t b = 0; b <= g->extra; b++)
        g->position[b] = g->dominator[b] = TD_NO_BLOCK;
}

static uint32_t common_dominator(const graph *g, uint32_t a, uint32_t b) {
    for (; a != b; g->verifier->steps_left--) {
        uint32_t *later = g->position[a] > g->position[b] ? &a : &b;
        *later = g->dominator[*later];
    }
    return a;
}

/* Cooper, Harvey and Kennedy's iteration. False once the verifier's steps are used up. */
static bool find_dominators(graph *g, uint32_t root) {
    forget_order(g);
    search(g, root);
    for (uint32_t i = 0; i < g->count; i++)
        g->position[g->order[i]] = g->count - 1 - i;
    for (uint32_t b = 0; b <= g->extra; b++)
        if (g->position[b] != TD_NO_BLOCK)
            g->order[g->position[b]] = b;
    g->dominator[root] = root;
    for (bool changed = true; changed;) {
        changed = false;
        for (uint32_t i = 1; i < g->count; i++) {
            uint32_t block = g->order[i], found = TD_NO_BLOCK;
            for (uint32_t k = 0; k < edge_count(g, block, false); k++) {
                uint32_t from = edge(g, block, false, k);
                if (--g->verifier->steps_left < 0)
                    return false;
                if (from != TD_NO_BLOCK && g->dominator[from] != TD_NO_BLOCK)
                    found = found == TD_NO_BLOCK ? from : common_dominator(g, found, from);
            }
            changed |= g->dominator[block] != found;
            g->dominator[block] = found;
        }
    }
    return true;
}

/* Gives `header` the blocks that lead to `latch`. The loops within it are known already. */
static void claim_loop(graph *g, td_block_facts *facts, uint32_t header, uint32_t latch) {
    uint32_t pending = 0;
    facts[header].loop = header;
    for (uint32_t block = header; g->verifier->steps_left >= 0; block = g->stack[--pending]) {
        for (uint32_t k = 0; k < (block == header ? 1 : edge_count(g, block, false)); k++) {
            uint32_t from = block == header ? latch : edge(g, block, false, k);
            if (from == TD_NO_BLOCK)
                continue;
            if (facts[from].loop == TD_NO_BLOCK) {
                facts[from].loop = header;
                g->stack[pending++] = from;
                continue;
            }
            for (from = facts[from].loop;
                 facts[from].outer != TD_NO_BLOCK && g->verifier->steps_left-- >= 0;)
                from = facts[from].outer;
            if (from != header && facts[from].outer == TD_NO_BLOCK) {
                facts[from].outer = header;
                g->stack[pending++] = from;
            }
        }
        if (!pending)
            break;
    }
}

/* False if a loop can be entered in two places, or the steps are used up. */
static bool find_loops(graph *g, td_block_facts *facts) {
    for (uint32_t i = g->count; i--;) {
        uint32_t header = g->order[i];
        for (uint32_t k = 0; k < edge_count(g, header, false); k++) {
            uint32_t latch = edge(g, header, false, k);
            if (latch == TD_NO_BLOCK || g->position[latch] < i)
                continue;
            if (common_dominator(g, header, latch) != header) {
                td_defect(g->verifier, g->blocks[header].first,
                          "a kernel's loop must have one way in, but this one is also entered "
                          "elsewhere (its control flow is irreducible)");
                return false;
            }
            claim_loop(g, facts, header, latch);
            if (g->verifier->steps_left < 0)
                return false;
        }
    }
    return true;
}

/* The header, unless it forks: an end has no post-dominator for its branches to meet in. */
static uint32_t end_of_endless(const graph *g, const td_block_facts *facts, uint32_t header) {
    const td_basic_block *block = &g->blocks[header];
    uint32_t end = header;
    if (block->next[TD_EDGE_FALL] == TD_NO_BLOCK || block->next[TD_EDGE_JUMP] == TD_NO_BLOCK)
        return end;
    for (uint32_t i = 0; i < block->previous_count; i++) {
        uint32_t latch = block->previous[i];
        if (g->blocks[latch].reachable && facts[latch].position > facts[end].position)
            end = latch;
    }
    return end;
}

/* Later loops go first, so that one which only leads to an endless loop is no end itself. */
static void find_ends(graph *g, const td_kernel_facts *kernel) {
    forget_order(g);
    for (uint32_t i = kernel->order_count; i--;) {
        const td_basic_block *block = &g->blocks[kernel->order[i]];
        g->ends[kernel->order[i]] =
            block->next[TD_EDGE_FALL] == TD_NO_BLOCK && block->next[TD_EDGE_JUMP] == TD_NO_BLOCK;
    }
    search(g, g->extra);
    for (uint32_t i = kernel->order_count; i--;) {
        uint32_t b = kernel->order[i];
        if (g->position[b] == TD_NO_BLOCK && kernel->blocks[b].loop == b &&
            kernel->blocks[b].outer == TD_NO_BLOCK) {
            uint32_t end = end_of_endless(g, kernel->blocks, b);
            g->ends[end] = true;
            search(g, end);
        }
    }
}

static td_status describe(graph *g, td_kernel_facts *kernel, td_error *error) {
    if (!find_dominators(g, 0))
        return TD_OK;
    td_arena *arena = &g->verifier->module->arena;
    td_block_facts *facts = td_arena_new(arena, td_block_facts, g->extra);
    kernel->order = td_arena_copy(arena, g->order, g->count, sizeof *g->order);
    if (!facts || !kernel->order)
        return td_out_of_memory(error);
    kernel->blocks = facts;
    kernel->order_count = g->count;
    for (uint32_t b = 0; b < g->extra; b++)
        facts[b] = (td_block_facts){g->position[b], b ? g->dominator[b] : TD_NO_BLOCK, TD_NO_BLOCK,
                                    TD_NO_BLOCK, TD_NO_BLOCK};
    if (!find_loops(g, facts))
        return TD_OK;
    g->backwards = true;
    find_ends(g, kernel);
    if (!find_dominators(g, g->extra))
        return TD_OK;
    for (uint32_t b = 0; b < g->extra; b++) {
        kernel->has_loops |= facts[b].loop != TD_NO_BLOCK;
        if (g->dominator[b] != g->extra)
            facts[b].post_dominator = g->dominator[b];
    }
    return TD_OK;
}

td_status td_kernel_find_loops(td_verifier *verifier, td_kernel_facts *kernel, td_error *error) {
    const td_function *function = verifier->function;
    size_t size = (size_t)function->block_count + 1;
    uint32_t *numbers = td_new(uint32_t, 5 * size);
    bool *ends = td_new(bool, size);
    td_status status = TD_OK;
    if (numbers && ends) {
        graph g = {verifier,
                   function->blocks,
                   function->block_count,
                   .ends = ends,
                   .order = numbers,
                   .position = numbers + size,
                   .dominator = numbers + 2 * size,
                   .stack = numbers + 3 * size,
                   .cursor = numbers + 4 * size};
        status = describe(&g, kernel, error);
    } else {
        status = td_out_of_memory(error);
    }
    td_free(numbers);
    td_free(ends);
    return status;
}

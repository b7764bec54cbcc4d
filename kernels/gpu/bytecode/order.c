/* Finds loops and dominators, and sorts the blocks so that each loop is one run of them. */
#include "kernels/gpu/bytecode/graph.h"

/* Drivers and their compilers limit how deeply statements nest. */
enum { DEEPEST_LOOP = 24 };

/* Each array has room for all blocks, with a latch for each. */
typedef struct sorter {
    td_flow *flow;
    uint32_t *order, count;
    uint32_t *position; /* in `order` */
    uint32_t *stack;
} sorter;

/* Lists the reachable blocks in reverse postorder. */
static void traverse(sorter *s) {
    const td_flow_block *blocks = s->flow->blocks.items;
    uint32_t *edges_seen = s->position, depth = 1;
    memset(edges_seen, 0, s->flow->blocks.count * sizeof *edges_seen);
    s->stack[0] = s->count = 0;
    while (depth) {
        uint32_t at = s->stack[depth - 1];
        if (edges_seen[at] == 2) {
            s->order[s->count++] = s->stack[--depth];
            continue;
        }
        uint32_t next = blocks[at].next[1 - edges_seen[at]++];
        if (next && !edges_seen[next])
            s->stack[depth++] = next;
    }
    for (uint32_t i = 0; i < s->count; i++)
        s->position[s->order[i]] = s->count - 1 - i;
    for (uint32_t i = 0; i < s->count; i++)
        s->stack[s->position[s->order[i]]] = s->order[i];
    memcpy(s->order, s->stack, s->count * sizeof *s->order);
}

static void add_latches(sorter *s) {
    td_flow_block *blocks = s->flow->blocks.items;
    for (uint32_t i = 0; i < s->count; i++) {
        uint32_t *next = &blocks[s->order[i]].next[0];
        if (!*next || s->position[*next] > i)
            continue;
        td_flow_block *header = &blocks[*next];
        if (!header->latch) {
            header->latch = s->flow->blocks.count++;
            blocks[header->latch] = (td_flow_block){.next = {*next}, .is_latch = true};
        }
        *next = header->latch;
        s->flow->has_loops = true;
    }
}

/* Lists each block's predecessors among those in the order, earliest first. */
static bool link_blocks(sorter *s) {
    td_flow_block *blocks = s->flow->blocks.items;
    for (int pass = 0; pass < 2; pass++) {
        for (uint32_t i = 0; i < s->count; i++) {
            td_flow_block *block = &blocks[s->order[i]];
            if (pass && !(block->previous =
                              td_arena_new(&s->flow->arena, uint32_t, block->previous_count + 1)))
                return false;
            block->previous_count = 0;
        }
        for (uint32_t i = 0; i < 2 * s->count; i++) {
            uint32_t next = blocks[s->order[i / 2]].next[i % 2];
            if (next && pass)
                blocks[next].previous[blocks[next].previous_count] = s->order[i / 2];
            blocks[next].previous_count += next != 0;
        }
    }
    return true;
}

/* Walks back from the latch. Inner loops have been found already, and are stepped over. */
static void find_loop(sorter *s, uint32_t header) {
    td_flow_block *blocks = s->flow->blocks.items;
    uint32_t depth = 1;
    s->stack[0] = blocks[header].latch;
    blocks[header].loop = blocks[s->stack[0]].loop = header;
    while (depth) {
        const td_flow_block *block = &blocks[s->stack[--depth]];
        blocks[header].synchronized |= block->barrier || block->synchronized;
        for (uint32_t i = 0; i < block->previous_count; i++) {
            uint32_t at = block->previous[i];
            if (blocks[at].loop) {
                for (at = blocks[at].loop; blocks[at].outer;)
                    at = blocks[at].outer;
                if (at == header)
                    continue;
                blocks[at].outer = header;
            } else {
                blocks[at].loop = header;
            }
            s->stack[depth++] = at;
        }
    }
    blocks[blocks[header].latch].synchronized = blocks[header].synchronized;
}

/* Appends the loop whose header is at `first` in the order to the stack. */
static void place(sorter *s, uint32_t first, int depth, uint32_t *count) {
    const td_flow_block *blocks = s->flow->blocks.items;
    uint32_t loop = s->order[first];
    uint32_t end = loop ? s->position[blocks[loop].latch] + 1 : s->count;
    if (depth > DEEPEST_LOOP) {
        s->flow->declined = "its loops are nested too deeply for this device";
        return;
    }
    for (uint32_t i = first; i < end; i++) {
        const td_flow_block *block = &blocks[s->order[i]];
        if (block->loop == loop)
            s->stack[(*count)++] = s->order[i];
        else if (block->latch && block->outer == loop)
            place(s, i, depth + 1, count);
    }
}

/* Renumbers the blocks by their place on the stack. */
static bool renumber(sorter *s) {
    td_flow *flow = s->flow;
    td_flow_block *sorted = td_new(td_flow_block, s->count);
    if (!sorted)
        return false;
    for (uint32_t i = 0; i < s->count; i++)
        s->position[s->stack[i]] = s->order[i] = i;
    for (uint32_t i = 0; i < s->count; i++) {
        td_flow_block *block = &sorted[i];
        *block = flow->blocks.items[s->stack[i]];
        uint32_t *names[] = {&block->next[0], &block->next[1], &block->loop, &block->outer,
                             &block->latch};
        for (size_t j = 0; j < TD_COUNT_OF(names); j++)
            *names[j] = s->position[*names[j]];
    }
    td_free(flow->blocks.items);
    flow->blocks.items = sorted;
    flow->blocks.count = flow->blocks.capacity = s->count;
    return true;
}

static void find_dominators(sorter *s) {
    td_flow_block *blocks = s->flow->blocks.items;
    uint32_t *size = s->stack;
    for (uint32_t i = 0; i < s->count; i++) {
        uint32_t common = i ? blocks[i].previous[0] : 0;
        for (uint32_t j = 1; j < blocks[i].previous_count; j++)
            for (uint32_t other = blocks[i].previous[j]; other < i && other != common;)
                if (other > common)
                    other = blocks[other].dominator;
                else
                    common = blocks[common].dominator;
        blocks[i].dominator = common;
        size[i] = 1;
    }
    for (uint32_t i = s->count - 1; i > 0; i--)
        size[blocks[i].dominator] += size[i];
    blocks[0].dominated = (td_span){0, 1};
    for (uint32_t i = 1; i < s->count; i++) {
        td_span *above = &blocks[blocks[i].dominator].dominated;
        blocks[i].dominated = (td_span){above->end, above->end + 1};
        above->end += size[i];
    }
}

bool td_flow_order(td_flow *flow) {
    size_t room = 2 * flow->blocks.count;
    sorter s = {flow, td_arena_new(&flow->arena, uint32_t, room), 0,
                td_arena_new(&flow->arena, uint32_t, room),
                td_arena_new(&flow->arena, uint32_t, room)};
    if (!s.order || !s.position || !s.stack || !td_vector_reserve(&flow->blocks, room / 2))
        return false;
    traverse(&s);
    add_latches(&s);
    traverse(&s);
    if (!link_blocks(&s))
        return false;
    for (uint32_t i = s.count; i-- > 0;)
        if (flow->blocks.items[s.order[i]].latch)
            find_loop(&s, s.order[i]);
    uint32_t placed = 0;
    place(&s, 0, 0, &placed);
    if (flow->declined)
        return true;
    if (!renumber(&s) || !link_blocks(&s))
        return false;
    find_dominators(&s);
    return true;
}

/* Seeded kernels of arbitrary jumps: their facts against the definitions, and their barriers
 * against what each item really does. */
#include "runtime/vm/grid.h"
#include "tests/runtime/support.h"

enum { ITEMS = 4, MOST_BLOCKS = 64 };

static int pick(int count) {
    static uint64_t state = 1;
    state = state * 6364136223846793005U + 1442695040888963407U;
    return (int)((state >> 33) % (uint64_t)count);
}

/* Each barrier adds its number to the item's trail. NULL if the kernel is refused. */
static td_module *random_kernel(void) {
    td_text text = {0};
    td_text_print(&text, ".kernel float32 k(trails: array<int32, 1>)\n"
                         ".reg id, trail, step, r0, r1, r2: int\nLocalId id, 0\n"
                         "LoadI r0, 0\nLoadI r1, 2\nMov r2, id\n");
    int count = 3 + pick(10);
    for (int i = 0; i < count; i++) {
        int a = pick(3), b = pick(3), target = pick(3) ? i + 1 + pick(count - i) : pick(count);
        td_text_print(&text, "l%d: ", i);
        switch (pick(10)) {
        case 0: td_text_print(&text, "Mov r%d, r%d\n", a, b); break;
        case 1: td_text_print(&text, "LoadI r%d, %d\n", a, b); break;
        case 2: td_text_print(&text, "Inc r%d, r%d\n", a, a); break;
        case 3: td_text_print(&text, pick(3) ? "Jmp l%d\n" : "RetV ; %d\n", target); break;
        case 4:
        case 5:
            td_text_print(&text,
                          "Barrier\nArrayLoad trail, trails, id\nLoadI step, %d\n"
                          "MulI trail, trail, step\nInc trail, trail\n"
                          "ArrayStore trails, trail, id\n",
                          2 * i + 3);
            break;
        default: td_text_print(&text, "Inc r%d, r%d\nJmpLt r%d, r%d, l%d\n", a, a, a, b, target);
        }
    }
    td_text_print(&text, "l%d: RetV\n.end", count);
    td_module *module;
    td_error error;
    if (try_load(text.data, &module, &error) && !strstr(error.message, "irreducible"))
        assert_contains(error.message, "not all of a group's items");
    td_text_free(&text);
    return module;
}

static uint64_t bit(uint32_t block) {
    return block < MOST_BLOCKS ? UINT64_C(1) << block : 0;
}

/* The blocks that paths from `start` reach while they keep out of `avoided`. */
static uint64_t reach(const td_function *function, uint32_t start, uint32_t avoided) {
    uint64_t seen = bit(start) & ~bit(avoided);
    for (uint64_t before = 0; before != seen;) {
        before = seen;
        for (uint32_t b = 0; b < function->block_count; b++)
            for (int edge = 0; edge < TD_EDGE_COUNT; edge++) {
                uint32_t next = function->blocks[b].next[edge];
                if (seen & bit(b) && next != avoided)
                    seen |= bit(next);
            }
    }
    return seen;
}

static bool dominates(const td_function *function, uint32_t a, uint32_t b) {
    return !(reach(function, 0, a) & bit(b));
}

static bool loop_holds(const td_function *function, uint32_t header, uint32_t b) {
    for (uint32_t i = 0; i < function->blocks[header].previous_count; i++) {
        uint32_t latch = function->blocks[header].previous[i];
        if (function->blocks[latch].reachable && dominates(function, header, latch) &&
            (b == header || reach(function, b, header) & bit(latch)))
            return true;
    }
    return false;
}

/* Whether following the field at this offset from `b` comes to `wanted`. */
static bool chain_has(const td_kernel_facts *facts, size_t field, uint32_t b, uint32_t wanted) {
    while (b != TD_NO_BLOCK && b != wanted)
        memcpy(&b, (const char *)&facts->blocks[b] + field, sizeof b);
    return b == wanted;
}

static void check_facts(const td_function *function) {
    const td_kernel_facts *facts = function->kernel;
    assert_true(function->block_count <= MOST_BLOCKS);
    uint64_t returns = 0;
    for (uint32_t b = 0; b < function->block_count; b++)
        if (function->instructions[function->blocks[b].end - 1].info->opcode == TD_OP_RET_V)
            returns |= bit(b);
    bool always_ends = true;
    for (uint32_t i = 0; i < facts->order_count; i++)
        always_ends &= (reach(function, facts->order[i], TD_NO_BLOCK) & returns) != 0;
    for (uint32_t i = 0; i < facts->order_count * facts->order_count; i++) {
        uint32_t a = facts->order[i / facts->order_count], b = facts->order[i % facts->order_count];
        assert_int_equal(chain_has(facts, offsetof(td_block_facts, dominator), b, a),
                         dominates(function, a, b));
        assert_int_equal(
            chain_has(facts, offsetof(td_block_facts, outer), facts->blocks[b].loop, a),
            loop_holds(function, a, b));
        if (always_ends)
            assert_int_equal(chain_has(facts, offsetof(td_block_facts, post_dominator), b, a),
                             !(reach(function, b, a) & returns));
    }
}

/* False if the kernel does not end, or meets no barrier. */
static bool check_trails(const td_module *module) {
    int32_t trails[ITEMS] = {0};
    td_kernel_array array = {(char *)trails, TD_INT32, {{ITEMS, sizeof *trails}}};
    td_error error;
    td_grid grid = {module,
                    0,
                    &(td_value){.array = &array},
                    {ITEMS, 1, 1},
                    {ITEMS, 1, 1},
                    .threads = 1,
                    .budget = 10000,
                    .error = &error};
    td_grid_begin(&grid);
    void *memory = td_allocate_aligned(grid.memory_bytes);
    td_grid_work(&grid, memory);
    td_free(memory);
    uint64_t units;
    if (td_grid_end(&grid, &units))
        return false;
    for (int i = 1; i < ITEMS; i++)
        assert_int_equal(trails[i], trails[0]);
    return trails[0] != 0;
}

TEST(what_is_accepted_has_true_facts_and_meets_at_its_barriers) {
    int met = 0;
    for (int i = 0; i < 3000; i++) {
        td_module *module = random_kernel();
        if (module) {
            check_facts(module->functions);
            met += check_trails(module);
        }
        td_module_release(module);
    }
    assert_true(met > 500);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_is_accepted_has_true_facts_and_meets_at_its_barriers),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

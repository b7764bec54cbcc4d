/* Tasks, nurseries, channels and contexts: their order, their failures and their limits. */
#include "tests/runtime/support.h"

#include <stdio.h>

/* What the tests' tasks run. Each function notes its doings in `log`. */
static const char helpers[] =
    ".func count(log: list<int>, from: int) -> int\n"
    "ListPush log, from\nAsyncYield\nInc from, from\nListPush log, from\nRet from\n.end\n"
    ".func fail(log: list<int>, n: int) -> int\n.reg s: str\n"
    "AsyncYield\nListPush log, n\nLoadK s, \"KeyError: lost\"\nPanic s\n.end\n"
    ".func linger(log: list<int>, n: int) -> int\n.reg c: channel<int>\n.reg e: exception\n"
    "NewChannel c, n\nTryBegin tidy\nChannelReceive n, c\nTryEnd\nRet n\n"
    "tidy:\nGetException e\nAsyncYield\nListPush log, n\nThrow e\n.end\n"
    ".func spin(log: list<int>, n: int) -> int\nagain:\nAsyncYield\nJmp again\n.end\n"
    ".func produce(c: channel<int>, log: list<int>, n: int) -> int\n.reg i: int\nLoadI i, 0\n"
    "again:\nChannelSend c, i\nListPush log, i\nInc i, i\nJmpLt i, n, again\n"
    "ChannelClose c\nRet n\n.end\n"
    ".func take(c: channel<int>) -> int\n.reg i: int\nChannelReceive i, c\nRet i\n.end\n"
    ".generator items(c: channel<int>) -> generator<int, unit, unit>\n.reg i: int\n.reg u: unit\n"
    "again:\nChannelReceive i, c\nYield u, i\nJmp again\n.end\n"
    ".func draw(c: channel<int>) -> int\n.reg g: generator<int, unit, unit>\n.reg i: int\n"
    "GenCreate g, items, c\nGenNext i, g\nGenNext i, g\nRet i\n.end\n"
    ".func look(name: str) -> int\n.reg i, j: int\n"
    "CtxGet i, name\nInc j, i\nCtxProvide name, j\nTlsSet name, j\nRet i\n.end\n"
    ".func slot(name: str) -> int\n.reg i: int\nTlsGet i, name\nRet i\n.end\n"
    ".func keep(n: nursery) -> nursery\nNurseryInit n\nRet n\n.end\n";

static td_text program(const char *body) {
    td_text text = {0};
    td_text_print(&text,
                  ".func main() -> list<int>\n.reg log, other: list<int>\n.reg i, one, two: int\n"
                  ".reg a, b, f: future<int>\n.reg all: list<future<int>>\n.reg n: nursery\n"
                  ".reg c: channel<int>\n.reg s: str\n.reg yes: bool\n.reg e: exception\n"
                  ".reg o: optional<int>\n.reg x: optional<exception>\n"
                  "NewList log\nLoadI one, 1\nLoadI two, 2\n%s\nRet log\n.end\n%s",
                  body, helpers);
    return text;
}

/* However it is sliced, and wherever its budget or its memory ends, it leaves nothing behind. */
static run run_body(const char *body, run limits) {
    td_text text = program(body);
    td_module *module = load_text(text.data);
    run whole = limits, sliced = limits;
    sliced.slice = 1;
    run_module(module, &whole);
    run_module(module, &sliced);
    assert_int_equal(sliced.status, whole.status);
    assert_int_equal(sliced.units, whole.units);
    assert_string_equal(sliced.result, whole.result);
    for (uint64_t budget = 1; budget < TD_MIN(whole.units, 1500); budget += 7)
        run_module(module, &(run){.budget = budget});
    for (size_t memory = 2000; memory < 40000; memory += 1000)
        run_module(module, &(run){.memory = memory, .budget = 10000});
    td_module_release(module);
    td_text_free(&text);
    return whole;
}

static void gives(const char *body, const char *result) {
    run r = run_body(body, (run){0});
    assert_ok(r.status, &r.error);
    assert_string_equal(r.result, result);
}

static void fails(const char *body, const char *message) {
    run r = run_body(body, (run){0});
    assert_int_equal(r.status, TD_TRAP);
    assert_contains(r.error.message, message);
}

#define CATCHING(body, class)                                                                      \
    "TryBegin caught\n" body "\nTryEnd\nUnreachable\ncaught:\nGetException e\n"                    \
    "LoadK s, \"" class "\"\nExceptionIs yes, e, s\nAssert yes, s\n"

TEST(tasks_take_turns_in_the_order_that_they_became_ready) {
    gives("LoadI i, 10\nSpawn a, count, log, i\nLoadI i, 20\nSpawn b, count, log, i\n"
          "ListPush log, one\nNewList all, b, a\nJoin other, all\nConcat log, log, other",
          "[1, 10, 20, 11, 21, 21, 11]");
    gives(".reg p: tuple<future<int>, future<int>>\n.reg q: tuple<int, int>\n"
          "Spawn a, count, log, one\nPack p, a, a\nJoin q, p\nGetF i, q, 1\nListPush log, i",
          "[1, 2, 2]");
    gives("NewList all\nJoin log, all", "[]");
}

TEST(select_finds_the_first_that_is_ready) {
    gives("Spawn a, linger, log, one\nSpawn b, count, log, two\nNewList all, a, b\n"
          "Select i, all\nNewList log, i",
          "[1]");
    gives(".reg p: tuple<future<int>, channel<int>>\nNewChannel c, one\n"
          "Spawn a, produce, c, log, two\nPack p, a, c\nSelect i, p\nNewList log, i",
          "[1]");
    fails("NewList all\nSelect i, all", "nothing to select");
}

TEST(a_future_keeps_its_exception_and_none_is_lost) {
    gives("Spawn a, fail, log, one\n" CATCHING("Await i, a", "KeyError"), "[1]");
    fails("Spawn a, fail, log, one\nAwait i, a", "KeyError: lost, in fail()");
    fails("Spawn a, fail, log, one\nAsyncYield\nAsyncYield", "KeyError: lost");
    fails("Spawn a, fail, log, one\nNewChannel c, one\nChannelReceive i, c", "KeyError: lost");
    fails("Spawn a, count, log, one\nFutureGet i, a", "the task has not ended");
}

TEST(a_failure_in_a_join_cancels_the_rest_and_waits_for_them) {
    gives("Spawn a, linger, log, one\nSpawn b, fail, log, two\nNewList all, a, b\n" //
          CATCHING("Join other, all", "KeyError") "Clone log, log",
          "[2, 1]");
}

TEST(no_task_outlives_its_call) {
    gives("Spawn a, linger, log, one\nSpawn b, linger, log, two\nAsyncYield", "[1, 2]");
    gives("Spawn a, spin, log, one", "[]");
    fails("Spawn a, linger, log, one\nAsyncYield\nUnreachable", "unreachable");
}

TEST(a_cancelled_task_tidies_up) {
    gives("Spawn a, linger, log, two\nAsyncYield\nFutureCancel a\n" //
          CATCHING("Await i, a", "CancelledError") "Clone log, log",
          "[2]");
}

TEST(a_nursery_cancels_the_siblings_and_tells_its_owner) {
#define OPEN                                                                                       \
    "NurseryInit n\nNurserySpawn a, n, linger, log, one\nNurserySpawn b, n, fail, log, two\n"
    gives(OPEN CATCHING("NurseryAwait n", "KeyError") "Clone log, log", "[2, 1]");
    gives(OPEN "NewChannel c, one\n" CATCHING("ChannelReceive i, c", "KeyError") "Clone log, log",
          "[2]");
    fails(OPEN "NurseryAwait n", "KeyError: lost");
    fails("NurseryInit n\nNurseryAwait n\nNurserySpawn a, n, spin, log, one", "is closed");
    gives("NurseryInit n\nNurseryCancel n\nNurserySpawn a, n, spin, log, one\nNurseryAwait n",
          "[]");
}

TEST(a_nursery_can_limit_its_tasks_and_tolerate_failures) {
    gives("NurseryInit n\nLoadFalse yes\nNurseryConfig n, one, yes\nLoadI i, 10\n"
          "NurserySpawn a, n, count, log, i\nNurserySpawn a, n, fail, log, two\n"
          "NurserySpawn a, n, count, log, i\nAwait i, a\nNurseryError x, n\nGuard x, 1",
          "[10, 11, 2, 10, 11]");
}

TEST(a_full_channel_holds_its_sender_back) {
    gives("NewChannel c, two\nLoadI i, 5\nSpawn a, produce, c, log, i\n"
          "again:\nAsyncNext o, c\nJmpNil o, done\nAsVar i, o, 1\nBnot i, i\nListPush log, i\n"
          "Jmp again\ndone:",
          "[0, 1, -1, -2, 2, 3, -3, -4, 4, -5]");
    fails("NewChannel c, one\nChannelClose c\nChannelSend c, one", "closed channel");
    fails("NewChannel c, one\nChannelClose c\nChannelReceive i, c", "EOFError");
    fails("LoadI i, 0\nNewChannel c, i", "from 1 to");
}

TEST(an_item_is_not_lost_with_the_receiver_that_it_woke) {
    gives("NewChannel c, one\nSpawn a, take, c\nSpawn b, take, c\nAsyncYield\n"
          "ChannelSend c, two\nFutureCancel a\nAwait i, b\nListPush log, i",
          "[2]");
}

TEST(a_task_can_wait_inside_a_generator) {
    gives("NewChannel c, one\nSpawn a, draw, c\nChannelSend c, one\nChannelSend c, two\n"
          "Await i, a\nListPush log, i\nNewChannel c, one\nSpawn a, draw, c\nAsyncYield",
          "[2]");
}

TEST(a_deadlock_says_who_waits_for_what) {
    const char *body = "NewChannel c, one\nSpawn a, take, c\nTryBegin caught\nAwait i, a\nTryEnd\n"
                       "caught:";
    fails(body, "deadlock: all tasks wait\n  task 0 waits for task 1, in main()");
    fails(body, "\n  task 1 waits to receive from channel 1, in take()");
    fails("NewChannel c, one\nSpawn a, count, log, one\nChannelSend c, one\nChannelSend c, one",
          "task 0 waits to send to channel 1");
}

TEST(contexts_are_inherited_and_slots_are_not) {
#define PROVIDE "LoadK s, \"n\"\nCtxProvide s, one\nTlsSet s, two\n"
    gives(PROVIDE "Spawn a, look, s\nCtxProvide s, two\nAwait i, a\nListPush log, i\nCtxEnd\n"
                  "CtxGet i, s\nListPush log, i\nTlsGet i, s\nListPush log, i",
          "[1, 1, 2]");
    fails(PROVIDE "Spawn a, slot, s\nAwait i, a", "LookupError: this task has no slot 'n'");
    fails(PROVIDE "CtxGet log, s", "TypeError: the context 'n' has another type");
    fails("CtxEnd", "cannot be cut");
    fails("AtomicLoad i, log, one", "out of range");
}

TEST(cycles_through_futures_and_nurseries_are_freed) {
    gives(".reg k: future<nursery>\nNurseryInit n\nSpawn k, keep, n\nAwait n, k", "[]");
}

TEST(tasks_share_the_calls_limits) {
    const char *pair = "Spawn a, spin, log, one\nSpawn b, spin, log, one\nAwait i, a";
    assert_contains(run_body(pair, (run){.budget = 20000}).error.message, "budget");
    const char *swarm = "again:\nSpawn a, spin, log, one\nJmp again";
    assert_contains(run_body(swarm, (run){.memory = 1 << 17}).error.message, "memory");
    gives("LoadI i, 300\nagain:\nNewList log\nSpawn a, count, log, one\nAwait two, a\nDec i, i\n"
          "JmpGt i, one, again",
          "[1, 2]");
}

TEST(the_verifier_checks_what_tasks_and_channels_carry) {
    static const char *const wrong[] = {"Spawn i, count, log, one",
                                        "Spawn a, count, one, one",
                                        "Spawn a, keep, n",
                                        "Spawn a, items, c",
                                        "Await s, a",
                                        "Await i, c",
                                        "FutureGet s, a",
                                        "FutureReady yes, n",
                                        "FutureCancel c",
                                        "TaskDevice n, s",
                                        "Select i, log",
                                        "Join log, log",
                                        "Join all, all",
                                        "NurseryInit a",
                                        "NurserySpawn a, c, take, c",
                                        "NurserySpawn c, n, take, c",
                                        "NurseryAwait a",
                                        "NurseryCancel a",
                                        "NurseryConfig a, one, yes",
                                        "NurseryError o, n",
                                        "NurseryError x, a",
                                        "NewChannel a, one",
                                        "ChannelSend c, s",
                                        "ChannelReceive s, c",
                                        "AsyncNext x, c",
                                        "AsyncNext i, c",
                                        "ChannelClose a",
                                        "AtomicLoad i, all, one",
                                        "CtxGet i, one"};
    for (size_t i = 0; i < TD_COUNT_OF(wrong); i++) {
        char body[256];
        snprintf(body, sizeof body,
                 "NewChannel c, one\nSpawn a, take, c\nNewList all\nNurseryInit n\n"
                 "LoadK s, \"\"\nLoadTrue yes\n%s",
                 wrong[i]);
        td_text text = program(body);
        td_module *module;
        td_error error;
        assert_int_equal(try_load(text.data, &module, &error), TD_VERIFY_ERROR);
        assert_contains(error.message, i == 3 ? "is a generator" : "must be");
        td_text_free(&text);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(tasks_take_turns_in_the_order_that_they_became_ready),
        cmocka_unit_test(select_finds_the_first_that_is_ready),
        cmocka_unit_test(a_future_keeps_its_exception_and_none_is_lost),
        cmocka_unit_test(a_failure_in_a_join_cancels_the_rest_and_waits_for_them),
        cmocka_unit_test(no_task_outlives_its_call),
        cmocka_unit_test(a_cancelled_task_tidies_up),
        cmocka_unit_test(a_nursery_cancels_the_siblings_and_tells_its_owner),
        cmocka_unit_test(a_nursery_can_limit_its_tasks_and_tolerate_failures),
        cmocka_unit_test(a_full_channel_holds_its_sender_back),
        cmocka_unit_test(an_item_is_not_lost_with_the_receiver_that_it_woke),
        cmocka_unit_test(a_task_can_wait_inside_a_generator),
        cmocka_unit_test(a_deadlock_says_who_waits_for_what),
        cmocka_unit_test(contexts_are_inherited_and_slots_are_not),
        cmocka_unit_test(cycles_through_futures_and_nurseries_are_freed),
        cmocka_unit_test(tasks_share_the_calls_limits),
        cmocka_unit_test(the_verifier_checks_what_tasks_and_channels_carry),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

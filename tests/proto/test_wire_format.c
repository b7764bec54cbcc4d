/* The header's decoder and encoder, without a server. */
#include "proto/wire/values.h"
#include "tests/proto/fixture.h"

#include <string.h>

#define BYTES(text) ((td_bytes){(const uint8_t *)(text), sizeof(text) - 1})

static td_status decode(td_bytes bytes, td_datum *out, size_t *used) {
    td_arena arena = {0};
    td_status status = td_datum_decode(bytes, &arena, out, &error);
    if (used)
        *used = arena.used;
    td_arena_free(&arena);
    return status;
}

static void every_form_of_number_is_read(void **state) {
    (void)state;
    const struct {
        td_bytes bytes;
        int64_t value;
    } cases[] = {{BYTES("\x7f"), 127},
                 {BYTES("\xe0"), -32},
                 {BYTES("\xcc\xff"), 255},
                 {BYTES("\xcd\x01\x00"), 256},
                 {BYTES("\xce\xff\xff\xff\xff"), UINT32_MAX},
                 {BYTES("\xcf\x7f\xff\xff\xff\xff\xff\xff\xff"), INT64_MAX},
                 {BYTES("\xd0\x80"), -128},
                 {BYTES("\xd1\x7f\xff"), 32767},
                 {BYTES("\xd2\xff\xff\xff\xfe"), -2},
                 {BYTES("\xd3\x80\0\0\0\0\0\0\0"), INT64_MIN}};
    td_datum node;
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++) {
        OK(decode(cases[i].bytes, &node, NULL));
        assert_true(node.kind == TD_DATUM_INT && node.integer == cases[i].value);
    }
    OK(decode(BYTES("\xcf\x80\0\0\0\0\0\0\0"), &node, NULL));
    assert_int_equal(node.kind, TD_DATUM_LARGE);
    OK(decode(BYTES("\xca\x3f\xc0\0\0"), &node, NULL));
    assert_true(node.real == 1.5);
    OK(decode(BYTES("\xcb\xc0\x04\0\0\0\0\0\0"), &node, NULL));
    assert_true(node.real == -2.5);
}

static void declared_counts_and_depth_cost_nothing(void **state) {
    (void)state;
    td_datum node;
    size_t used;
    FAILS(decode(BYTES("\xdd\xff\xff\xff\xff"), &node, &used), TD_PROTOCOL_ERROR, "too soon");
    FAILS(decode(BYTES("\xdb\xff\xff\xff\xff"), &node, &used), TD_PROTOCOL_ERROR, "too soon");
    static uint8_t bytes[60000];
    for (size_t i = 0; i < sizeof bytes; i++) /* arrays of 32768, each the first item of the last */
        bytes[i] = (uint8_t[]){0xdc, 0x80, 0}[i % 3];
    FAILS(decode((td_bytes){bytes, sizeof bytes}, &node, &used), TD_LIMIT_EXCEEDED, "more values");
    assert_true(used <= sizeof bytes * sizeof node);
    memset(bytes, 0x91, sizeof bytes);
    FAILS(decode((td_bytes){bytes, sizeof bytes}, &node, &used), TD_LIMIT_EXCEEDED, "nests");
}

/* What a reader would receive, with the header cut to `size` bytes. */
static td_message receive(td_writer *writer, size_t size) {
    td_message message = {.next_frame = 1};
    assert_true(td_vector_reserve(&message.frames, writer->frames.count + 1));
    zmq_msg_t *frames = message.frames.items;
    zmq_msg_init_size(frames, size);
    memcpy(zmq_msg_data(frames), writer->header.data, size);
    for (size_t i = 0; i < writer->frames.count; i++) {
        zmq_msg_init(&frames[i + 1]);
        zmq_msg_copy(&frames[i + 1], &writer->frames.items[i]);
    }
    message.frames.count = writer->frames.count + 1;
    return message;
}

static td_writer sample(void) {
    td_item fields[] = {
        {TD_ITEM_STR, .str = {"a\0b", 3}},
        {TD_ITEM_TENSOR, .tensor = {TD_INT8, 2, (int64_t[]){4, 0}, NULL}},
        {TD_ITEM_TENSOR, .tensor = {TD_BOOL, 1, (int64_t[]){3}, (uint8_t[]){0, 1, 200}}},
        {TD_ITEM_ARRAY, .array.handle = 99}};
    td_writer writer = td_writer_start(5);
    td_put_arguments(&writer, ARGUMENTS({"t", {TD_ITEM_TUPLE, .list = {fields, 4}}}, {0, INT(-1)}));
    td_put_text(&writer, "device", "caf\xc3\xa9 \xc3");
    return writer;
}

static void values_survive_the_trip(void **state) {
    (void)state;
    td_writer writer = sample();
    td_message message = receive(&writer, writer.header.size);
    OK(td_message_open(&message, &error));
    size_t count;
    td_argument *arguments = td_get_arguments(&message, &count);
    assert_string_equal(td_get_options(&message).device, "caf\xc3\xa9 ?");
    OK(td_message_finish(&message, &error));
    assert_true(message.id == 5 && count == 2 && arguments[0].value.integer == -1);
    const td_item *fields = arguments[1].value.list.items;
    assert_memory_equal(fields[0].str.data, "a\0b", 4);
    assert_int_equal(fields[1].tensor.shape[0], 4);
    assert_int_equal(fields[3].array.handle, 99);
    uint8_t bools[3];
    td_received_move(&message, &fields[2], bools);
    assert_memory_equal(bools, "\0\1\1", 3);
    td_message_free(&message);
    td_writer_free(&writer);
}

static void damaged_headers_are_refused_or_well_formed(void **state) {
    (void)state;
    td_writer writer = sample();
    size_t size = writer.header.size, accepted = 0;
    for (size_t at = 0; at < size; at++) {
        td_message message = receive(&writer, at);
        assert_int_not_equal(td_message_open(&message, &error), TD_OK);
        td_message_free(&message);
        for (int step = 0; step < 256; step++) {
            writer.header.data[at] = (char)((uint8_t)writer.header.data[at] + 1);
            message = receive(&writer, size);
            size_t count = 0;
            td_argument *arguments =
                td_message_open(&message, &error) ? NULL : td_get_arguments(&message, &count);
            if (arguments && td_message_finish(&message, &error) == TD_OK) {
                accepted++;
                for (size_t i = 0; i < count; i++)
                    OK(td_item_check(&arguments[i].value, &error));
            }
            td_message_free(&message);
        }
    }
    assert_true(accepted >= size);
    td_writer_free(&writer);
}

static int loans_ended;

static void end_loan(td_loan *loan) {
    (void)loan;
    loans_ended++;
}

static void large_tensors_are_lent_in_chunks(void **state) {
    (void)state;
    static uint8_t bytes[(2 << 20) + 100000];
    td_loan loan = {1, end_loan};
    td_writer writer = td_writer_start(1);
    writer.loan = &loan;
    td_put_span(&writer, (td_bytes){bytes, sizeof bytes});
    td_loan_release(&loan);
    assert_int_equal(writer.frames.count, 3);
    assert_ptr_equal(zmq_msg_data(&writer.frames.items[2]), bytes + (2 << 20));
    assert_int_equal(loans_ended, 0);
    td_writer_free(&writer);
    assert_int_equal(loans_ended, 1);
}

static void an_item_that_holds_itself_is_refused(void **state) {
    (void)state;
    td_item list = {TD_ITEM_LIST, .list = {&list, 1}};
    FAILS(td_item_check(&list, &error), TD_LIMIT_EXCEEDED, "nest");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_form_of_number_is_read),
        cmocka_unit_test(declared_counts_and_depth_cost_nothing),
        cmocka_unit_test(values_survive_the_trip),
        cmocka_unit_test(damaged_headers_are_refused_or_well_formed),
        cmocka_unit_test(large_tensors_are_lent_in_chunks),
        cmocka_unit_test(an_item_that_holds_itself_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

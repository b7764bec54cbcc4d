/* Any frames are read or refused, as each kind of request and of reply. */
#include "proto/wire/catalog.h"
#include "runtime/asm/assembly.h"
#include "tests/fuzz/fuzz.h"

#include <string.h>

/* Stands between an input's frames. MessagePack gives this byte no meaning. */
static const char BREAK[] = "\xC1\xC1";

void prepare(void) {
}

static void add_message(td_writer *writer) {
    td_text seed = {0};
    td_text_append(&seed, writer->header.data, writer->header.size);
    for (size_t i = 0; i < writer->frames.count; i++) {
        zmq_msg_t *frame = &writer->frames.items[i];
        td_text_append(&seed, BREAK, strlen(BREAK));
        td_text_append(&seed, zmq_msg_data(frame), zmq_msg_size(frame));
    }
    add_seed(td_text_bytes(&seed));
    td_text_free(&seed);
    td_writer_free(writer);
    *writer = td_writer_start(1);
}

static void add_description(td_bytes text) {
    td_text bytes = {0};
    td_module *module = NULL;
    td_writer writer = td_writer_start(1);
    if (td_assemble(&(td_assembly){text, "seed"}, &bytes, &error) == TD_OK &&
        td_module_load(td_text_bytes(&bytes), &module, &error) == TD_OK) {
        td_put_module(&writer, module, "hash");
        add_message(&writer);
    }
    td_writer_free(&writer);
    td_module_release(module);
    td_text_free(&bytes);
}

void sow(void) {
    const int64_t shape[] = {2, 3};
    const td_item items[] = {
        {TD_ITEM_UNIT},
        {TD_ITEM_BOOL, .boolean = true},
        {TD_ITEM_INT, .integer = INT64_MIN},
        {TD_ITEM_FLOAT, .real = 0.1},
        {TD_ITEM_STR, .str = {"naïve", 6}},
        {TD_ITEM_TENSOR, .tensor = {TD_BOOL, 2, shape, "\1\0\1\0\0\1"}},
        {TD_ITEM_TENSOR, .tensor = {TD_INT16, 1, shape, "abcd"}},
        {TD_ITEM_ARRAY, .array = {TD_FLOAT32, 2, shape, "cpu", 7}},
    };
    td_item tuple = {TD_ITEM_TUPLE, .list = {items, TD_COUNT_OF(items)}};
    td_argument arguments[] = {{NULL, {TD_ITEM_LIST, .list = {&tuple, 1}}}, {"x", items[6]}};
    td_writer writer = td_writer_start(1);
    td_put_options(&writer,
                   &(td_request_options){"cpu", true, true, true, .timeout = 1.5, .budget = 9});
    td_put_arguments(&writer, arguments, TD_COUNT_OF(arguments));
    add_message(&writer);
    td_result_step step = {"cpu", "add", "asked for", 1, 0.5};
    td_put_result(&writer, &(td_result){tuple, .step_count = 1, .steps = &step}, true);
    add_message(&writer);
    td_put_error(&writer, &(td_error){.status = TD_TRAP, .message = "no"});
    add_message(&writer);
    td_remote_device device = {.id = "cpu", .kind = "cpu", .name = "", .driver = ""};
    td_put_devices(&writer, &(td_remote_devices){.count = 1,
                                                 .devices = &device,
                                                 .note_count = 1,
                                                 .notes = (const char *[]){"note"}});
    add_message(&writer);
    td_remote_figure figure = {.name = "memory", .of = "cpu", .value = 1};
    td_put_status(&writer, &(td_remote_status){"server", .count = 1, .figures = &figure});
    add_message(&writer);
    td_writer_free(&writer);
    each_example(".module", add_description);
    add_words(BREAK);
    add_words(
        "\xA5tuple \xA6handle \xA5shape \x91\x91\x91\x91\x91\x91\x91\x91 \xDD\xFF\xFF\xFF\xFF "
        "\xCF\x7F\xFF\xFF\xFF\xFF\xFF\xFF\xFF");
    for (td_dtype dtype = 0; dtype < TD_DTYPE_COUNT; dtype++)
        add_words(td_dtype_name(dtype));
}

static td_status move_elements(td_item *tensor, void *message, td_error *problem) {
    void *elements = td_allocate_aligned(td_item_bytes(tensor));
    if (!elements)
        return td_out_of_memory(problem);
    td_received_move(message, tensor, elements);
    td_free(elements);
    return TD_OK;
}

static void take_tensors(td_message *message, td_item *item) {
    if (worked(td_message_finish(message, &error)))
        worked(td_item_visit(item, TD_ITEM_TENSOR, move_elements, message, &error));
}

static void read_request(td_message *message) {
    size_t count;
    td_get_options(message);
    td_argument *arguments = td_get_arguments(message, &count);
    for (size_t i = 0; i < count; i++)
        take_tensors(message, &arguments[i].value);
}

static void read_result(td_message *message) {
    td_result result = td_get_result(message);
    if (td_get_error(message, &error) == TD_OK)
        take_tensors(message, &result.value);
}

static void read_catalogs(td_message *message) {
    td_get_devices(message);
    td_get_status(message);
    td_get_module(message);
}

static void split(td_bytes input, td_frames *frames) {
    for (const uint8_t *at = input.data, *end = at + input.size;; at += strlen(BREAK)) {
        const uint8_t *found = memmem(at, (size_t)(end - at), BREAK, strlen(BREAK));
        size_t size = (size_t)((found ? found : end) - at);
        REQUIRE(td_vector_reserve(frames, 1));
        zmq_msg_t *frame = &frames->items[frames->count++];
        REQUIRE(!zmq_msg_init_size(frame, size));
        memcpy(zmq_msg_data(frame), at, size);
        if (!(at = found))
            return;
    }
}

void try_input(td_bytes input) {
    static void (*const readers[])(td_message *) = {read_request, read_result, read_catalogs};
    bool opened = true;
    for (size_t i = 0; opened && i < TD_COUNT_OF(readers); i++) {
        td_message message = {.next_frame = 1};
        split(input, &message.frames);
        opened = worked(td_message_open(&message, &error));
        if (opened)
            readers[i](&message);
        td_message_free(&message);
    }
}

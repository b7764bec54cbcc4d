/* Packs a header and cuts raw bytes into frames. */
#include "proto/wire/writer.h"

#include "proto/wire/copy.h"
#include "runtime/base/utf8.h"

#include <assert.h>
#include <errno.h>
#include <msgpack.h>
#include <string.h>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#endif

enum {
    CHUNK_BYTES = 1 << 20,   /* a receiver recycles memory of this size, but not much larger */
    COPIED_BYTES = 8 << 10,  /* up to here, copying costs less than lending */
    SHARED_BYTES = 32 << 10, /* from here on, a slot is quicker than a frame */
    USUAL_HEADER_BYTES = 256,
    FULL_FIXMAP = 0x8F,
};

void td_loan_release(td_loan *loan) {
    if (atomic_fetch_sub(&loan->references, 1) == 1)
        loan->end(loan);
}

static int append(void *text, const char *data, size_t size) {
    td_text_append(text, data, size);
    return 0;
}

/* Writes the key, and gives the packer for its value. */
static msgpack_packer field(td_writer *writer, const char *key) {
    msgpack_packer packer = {&writer->header, append};
    writer->value_count += key ? 2 : 1;
    if (key && !writer->header.failed) {
        assert((uint8_t)writer->header.data[writer->map] != FULL_FIXMAP);
        writer->header.data[writer->map]++;
        msgpack_pack_str_with_body(&packer, key, strlen(key));
    }
    return packer;
}

void td_put_nil(td_writer *writer, const char *key) {
    msgpack_packer packer = field(writer, key);
    msgpack_pack_nil(&packer);
}

void td_put_bool(td_writer *writer, const char *key, bool value) {
    msgpack_packer packer = field(writer, key);
    (value ? msgpack_pack_true : msgpack_pack_false)(&packer);
}

void td_put_int(td_writer *writer, const char *key, int64_t value) {
    msgpack_packer packer = field(writer, key);
    msgpack_pack_int64(&packer, value);
}

void td_put_count(td_writer *writer, const char *key, uint64_t value) {
    td_put_int(writer, key, (int64_t)TD_MIN(value, INT64_MAX));
}

void td_put_real(td_writer *writer, const char *key, double value) {
    msgpack_packer packer = field(writer, key);
    msgpack_pack_double(&packer, value);
}

void td_put_str(td_writer *writer, const char *key, const char *data, size_t size) {
    msgpack_packer packer = field(writer, key);
    msgpack_pack_str_with_body(&packer, size ? data : "", size);
}

void td_put_bin(td_writer *writer, const char *key, const void *data, size_t size) {
    msgpack_packer packer = field(writer, key);
    msgpack_pack_bin_with_body(&packer, data, size);
}

void td_put_text(td_writer *writer, const char *key, const char *text) {
    size_t size = strlen(text);
    td_put_str(writer, key, text, size);
    if (writer->header.failed || td_utf8_valid(text, size))
        return;
    char *copy = writer->header.data + writer->header.size - size;
    for (size_t at = 0, length; at < size; at += length) {
        uint8_t lead = (uint8_t)copy[at];
        length = 1 + (lead >= 0xC0) + (lead >= 0xE0) + (lead >= 0xF0);
        if (length > size - at || !td_utf8_valid(copy + at, length)) {
            copy[at] = '?';
            length = 1;
        }
    }
}

void td_put_array(td_writer *writer, const char *key, size_t count) {
    msgpack_packer packer = field(writer, key);
    msgpack_pack_array(&packer, count);
}

void td_put_pairs(td_writer *writer, const char *key, size_t count) {
    msgpack_packer packer = field(writer, key);
    msgpack_pack_map(&packer, count);
}

size_t td_put_open(td_writer *writer, const char *key) {
    size_t outer = writer->map;
    td_put_pairs(writer, key, 0);
    writer->map = writer->header.size - 1;
    return outer;
}

void td_put_close(td_writer *writer, size_t outer) {
    writer->map = outer;
}

static void return_frame(void *data, void *loan) {
    (void)data;
#ifdef __SANITIZE_THREAD__
    __tsan_acquire(&((td_loan *)loan)->references); /* it came through ZeroMQ's queue, unseen */
#endif
    td_loan_release(loan);
}

static bool add_frame(td_writer *writer, const uint8_t *data, size_t size) {
    if (!td_vector_reserve(&writer->frames, 1))
        return false;
    zmq_msg_t *frame = &writer->frames.items[writer->frames.count];
    if (writer->loan && size > COPIED_BYTES) {
        if (zmq_msg_init_data(frame, (void *)data, size, return_frame, writer->loan))
            return false;
        writer->loan->references++;
    } else {
        if (zmq_msg_init_size(frame, size))
            return false;
        memcpy(zmq_msg_data(frame), data, size);
        writer->copied_bytes += size;
    }
    writer->frames.count++;
    return true;
}

void td_put_span(td_writer *writer, td_bytes bytes) {
    writer->raw_bytes += bytes.size;
    for (size_t at = 0; at < bytes.size && !writer->header.failed; at += CHUNK_BYTES)
        if (!add_frame(writer, bytes.data + at, TD_MIN(bytes.size - at, CHUNK_BYTES)))
            writer->header.failed = true;
}

void td_put_elements(td_writer *writer, td_bytes bytes) {
    while (writer->region && bytes.size >= SHARED_BYTES && td_vector_reserve(&writer->shared, 1) &&
           td_vector_reserve(&writer->frames, 1)) {
        td_extent extent = td_region_take(writer->region, bytes.size);
        if (extent.size == 0)
            break;
        td_elements_copy(td_region_locate(writer->region, extent), bytes.data, extent.size);
        writer->shared.items[writer->shared.count++] = (td_stand_in){writer->frames.count, extent};
        zmq_msg_init(&writer->frames.items[writer->frames.count++]);
        writer->raw_bytes += extent.size;
        bytes = (td_bytes){bytes.data + extent.size, bytes.size - extent.size};
    }
    td_put_span(writer, bytes);
}

static void list_shared(td_writer *writer) {
    td_put_array(writer, "shared", writer->shared.count);
    for (size_t i = 0; i < writer->shared.count; i++) {
        const td_stand_in *each = &writer->shared.items[i];
        td_put_array(writer, NULL, 3);
        td_put_count(writer, NULL, each->frame);
        td_put_count(writer, NULL, each->extent.slot);
        td_put_count(writer, NULL, each->extent.size);
    }
}

td_writer td_writer_start(uint64_t id) {
    td_writer writer = {0};
    writer.header.data = td_reallocate(NULL, USUAL_HEADER_BYTES, 1);
    writer.header.capacity = writer.header.data ? USUAL_HEADER_BYTES : 0;
    writer.header.failed = !writer.header.data;
    td_text_append(&writer.header, "\xDE\0\0", 3); /* a map with room for more than 15 fields */
    writer.map = 2;
    writer.value_count = 1;
    td_put_int(&writer, "version", TD_WIRE_VERSION);
    if (id)
        td_put_count(&writer, "id", id);
    return writer;
}

td_status td_writer_check(td_writer *writer, td_error *error) {
    if (writer->shared.count > 0 && !writer->complete)
        list_shared(writer);
    if (writer->parted_tensors > 0 && !writer->complete)
        td_put_count(writer, "parts", writer->parted_tensors);
    writer->complete = true;
    TD_TRY(td_text_check(&writer->header, error));
    if (writer->header.size > TD_WIRE_MAX_HEADER || writer->value_count > TD_WIRE_MAX_VALUES ||
        writer->frames.count >= TD_WIRE_MAX_FRAMES)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "a message holds at most %d values, %d bytes outside tensors and %d frames; "
                       "pass large data as a few tensors",
                       TD_WIRE_MAX_VALUES, TD_WIRE_MAX_HEADER, TD_WIRE_MAX_FRAMES);
    return TD_OK;
}

size_t td_writer_footprint(const td_writer *writer) {
    return writer->header.capacity + writer->copied_bytes +
           (writer->frames.count + 2) * TD_WIRE_FRAME_OVERHEAD;
}

bool td_writer_charge(td_writer *writer, td_account *account) {
    bool paid = td_account_charge(account, td_writer_footprint(writer));
    writer->payer = paid ? account : NULL;
    return paid;
}

typedef struct charged_header {
    td_loan loan;
    td_text text;
    td_account *payer;
    size_t charge;
} charged_header;

static void end_header(td_loan *loan) {
    charged_header *header = (charged_header *)loan;
    td_text_free(&header->text);
    td_account_refund(header->payer, header->charge);
    td_free(header);
}

/* A header that is paid for passes to the frame, with its charge. */
static bool frame_header(td_writer *writer, zmq_msg_t *out) {
    td_text text = writer->header;
    if (!writer->payer)
        return !zmq_msg_init_size(out, text.size) &&
               memcpy(zmq_msg_data(out), text.data, text.size);
    charged_header *header = td_new(charged_header, 1);
    if (!header || zmq_msg_init_data(out, text.data, text.size, return_frame, header)) {
        td_free(header);
        return false;
    }
    *header = (charged_header){{0, end_header}, text, writer->payer, td_writer_footprint(writer)};
    header->loan.references++; /* the frame's, counted as for any other */
    writer->header = (td_text){0};
    writer->payer = NULL;
    return true;
}

static int send_frame(void *socket, zmq_msg_t *frame, bool more) {
    while (zmq_msg_send(frame, socket, ZMQ_DONTWAIT | (more ? ZMQ_SNDMORE : 0)) < 0)
        if (errno != EINTR)
            return errno;
    return 0;
}

int td_writer_send(td_writer *writer, void *socket, const td_route *route) {
    for (size_t i = 0; i < writer->parts.count; i++) {
        int failure = td_writer_send(&writer->parts.items[i], socket, route);
        if (failure)
            return failure;
    }
    /* All that can run out of memory comes first, so that no message is left half sent. */
    size_t count = writer->frames.count;
    zmq_msg_t header, address;
    if (!frame_header(writer, &header))
        return ENOMEM;
    int failure = route && zmq_msg_init_size(&address, route->size) ? ENOMEM : 0;
    if (route && !failure) {
        memcpy(zmq_msg_data(&address), route->bytes, route->size);
        failure = send_frame(socket, &address, true);
        zmq_msg_close(&address);
    }
    if (!failure)
        failure = send_frame(socket, &header, count > 0);
    zmq_msg_close(&header);
    for (size_t i = 0; i < count && !failure; i++)
        failure = send_frame(socket, &writer->frames.items[i], i + 1 < count);
    if (!failure)
        writer->shared.count = 0; /* the slots are the receiver's now */
    return failure;
}

void td_writer_free(td_writer *writer) {
    td_account_refund(writer->payer, td_writer_footprint(writer));
    writer->payer = NULL;
    td_text_free(&writer->header);
    td_frames_free(&writer->frames);
    while (writer->shared.count > 0)
        td_region_vacate(writer->region, writer->shared.items[--writer->shared.count].extent);
    td_free(writer->shared.items);
    for (size_t i = 0; i < writer->parts.count; i++)
        td_writer_free(&writer->parts.items[i]);
    td_free(writer->parts.items);
    td_region_release(writer->region);
    *writer = (td_writer){0};
}

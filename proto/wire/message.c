/* Receives a message and reads the fields of its header. */
#include "proto/wire/message.h"

#include "proto/wire/copy.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

void td_frames_free(td_frames *frames) {
    for (size_t i = 0; i < frames->count; i++)
        zmq_msg_close(&frames->items[i]);
    td_free(frames->items);
    *frames = (td_frames){0};
}

static bool receive_frame(void *socket, zmq_msg_t *frame) {
    zmq_msg_init(frame);
    while (zmq_msg_recv(frame, socket, ZMQ_DONTWAIT) < 0)
        if (errno != EINTR)
            return false;
    return true;
}

bool td_message_receive(void *socket, td_route *route, td_message *out) {
    zmq_msg_t frame;
    if (!receive_frame(socket, &frame))
        return false;
    *out = (td_message){.next_frame = 1};
    bool more;
    do {
        more = zmq_msg_more(&frame);
        if (route) {
            route->size = (uint8_t)TD_MIN(zmq_msg_size(&frame), sizeof route->bytes);
            memcpy(route->bytes, zmq_msg_data(&frame), route->size);
            route = NULL;
        } else if (out->frames.count == TD_WIRE_MAX_FRAMES) {
            td_message_reject(out, TD_LIMIT_EXCEEDED, "a message has at most %d frames",
                              TD_WIRE_MAX_FRAMES);
        } else if (out->status == TD_OK && td_vector_reserve(&out->frames, 1)) {
            zmq_msg_t *kept = &out->frames.items[out->frames.count++];
            out->bytes += zmq_msg_size(&frame);
            zmq_msg_init(kept);
            zmq_msg_move(kept, &frame);
        } else {
            td_message_reject(out, TD_LIMIT_EXCEEDED, "out of memory");
        }
        zmq_msg_close(&frame);
    } while (more && receive_frame(socket, &frame));
    return true;
}

static void drop_frame(zmq_msg_t *frame) {
    zmq_msg_close(frame);
    zmq_msg_init(frame);
}

/* A small frame points into one of ZeroMQ's receive buffers, and keeps all of that alive. */
static void detach_small_frames(td_frames *frames) {
    enum { INLINE_BYTES = 32, RECEIVE_BUFFER_BYTES = 8192 };
    for (size_t i = 1; i < frames->count; i++) {
        zmq_msg_t *frame = &frames->items[i], copy;
        size_t size = zmq_msg_size(frame);
        if (size <= INLINE_BYTES || size > RECEIVE_BUFFER_BYTES || zmq_msg_init_size(&copy, size))
            continue;
        memcpy(zmq_msg_data(&copy), zmq_msg_data(frame), size);
        zmq_msg_move(frame, &copy);
    }
}

size_t td_message_footprint(const td_message *message) {
    return message->bytes + message->frames.capacity * TD_WIRE_FRAME_OVERHEAD +
           message->arena.used + message->arena.room;
}

td_status td_message_open(td_message *message, td_error *error) {
    if (message->frames.count == 0) {
        td_message_reject(message, TD_PROTOCOL_ERROR, "the message has no header");
        return td_message_check(message, error);
    }
    zmq_msg_t *frame = message->frames.items;
    td_bytes bytes = {zmq_msg_data(frame), zmq_msg_size(frame)};
    TD_TRY(td_datum_decode(bytes, &message->arena, &message->header, error));
    drop_frame(frame);
    detach_small_frames(&message->frames);
    if (message->header.kind != TD_DATUM_MAP)
        return td_fail(error, TD_PROTOCOL_ERROR, "the header must be a map");
    message->id = td_get_count(message, &message->header, "id");
    uint64_t version = td_get_count(message, &message->header, "version");
    if (version > TD_WIRE_VERSION)
        return td_fail(error, TD_PROTOCOL_ERROR,
                       "the message has protocol version %" PRIu64 ", and its reader, "
                       "tensord " TD_VERSION ", knows versions up to %d: upgrade the reader",
                       version, TD_WIRE_VERSION);
    if (version == 0)
        td_message_reject(message, TD_PROTOCOL_ERROR, "the header lacks \"version\"");
    return td_message_check(message, error);
}

typedef struct shared_frame {
    td_region *region;
    td_extent extent;
} shared_frame;

static void end_shared_frame(void *data, void *context) {
    (void)data;
    shared_frame *frame = context;
    td_region_vacate(frame->region, frame->extent);
    td_region_release(frame->region);
    td_free(frame);
}

static td_status attach_frame(td_message *message, td_region *region, const td_datum *triple,
                              td_error *error) {
    size_t numbers[3] = {0};
    bool sound = triple->kind == TD_DATUM_ARRAY && triple->size == TD_COUNT_OF(numbers);
    for (size_t i = 0; sound && i < TD_COUNT_OF(numbers); i++) {
        sound = triple->items[i].kind == TD_DATUM_INT && triple->items[i].integer >= 0;
        numbers[i] = (size_t)triple->items[i].integer;
    }
    td_extent extent = {numbers[1], numbers[2]};
    void *data = sound && extent.size ? td_region_locate(region, extent) : NULL;
    if (!data || numbers[0] >= message->frames.count - 1 ||
        zmq_msg_size(&message->frames.items[1 + numbers[0]]) > 0)
        return td_fail(error, TD_PROTOCOL_ERROR,
                       "each of \"shared\" must be an empty frame, a slot and a size that fits");
    shared_frame *owner = td_new(shared_frame, 1);
    zmq_msg_t frame;
    if (!owner || zmq_msg_init_data(&frame, data, extent.size, end_shared_frame, owner)) {
        td_free(owner);
        td_region_vacate(region, extent);
        return td_out_of_memory(error);
    }
    *owner = (shared_frame){td_region_retain(region), extent};
    zmq_msg_move(&message->frames.items[1 + numbers[0]], &frame);
    message->bytes += extent.size;
    return TD_OK;
}

td_status td_message_attach(td_message *message, td_region *region, td_error *error) {
    const td_datum *list = td_get(message, &message->header, "shared", TD_DATUM_ARRAY);
    if (list && !region)
        return td_fail(error, TD_PROTOCOL_ERROR, "this session has no shared memory");
    for (size_t i = 0; list && i < list->size; i++)
        TD_TRY(attach_frame(message, region, &list->items[i], error));
    return td_message_check(message, error);
}

void td_message_free(td_message *message) {
    td_frames_free(&message->frames);
    td_arena_free(&message->arena);
    message->header = (td_datum){0};
}

void td_message_reject(td_message *message, td_status status, const char *format, ...) {
    if (message->status != TD_OK)
        return;
    message->status = status;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message->problem, sizeof message->problem, format, arguments);
    va_end(arguments);
}

void *td_message_allocate(td_message *message, size_t count, size_t size) {
    void *memory = td_arena_allocate(&message->arena, count, size);
    if (!memory)
        td_message_reject(message, TD_LIMIT_EXCEEDED, "out of memory");
    return memory;
}

td_status td_message_check(const td_message *message, td_error *error) {
    td_status status = message->status;
    return status == TD_OK ? TD_OK : td_fail(error, status, "%s", message->problem);
}

td_status td_message_check_size(size_t bytes, uint64_t limit, td_error *error) {
    if (bytes <= limit)
        return TD_OK;
    return td_fail(error, TD_LIMIT_EXCEEDED,
                   "the request has %zu bytes, and the server's message_size is %" PRIu64, bytes,
                   limit);
}

td_status td_message_finish(td_message *message, td_error *error) {
    td_get_span(message, 0);
    if (message->next_frame < message->frames.count)
        td_message_reject(message, TD_PROTOCOL_ERROR, "%zu frames follow the header's last tensor",
                          message->frames.count - message->next_frame);
    return td_message_check(message, error);
}

const td_datum *td_get(td_message *message, const td_datum *map, const char *key,
                       td_datum_kind kind) {
    static const char *const names[] = {
        [TD_DATUM_BOOL] = "a bool",   [TD_DATUM_INT] = "an integer below 2^63",
        [TD_DATUM_STR] = "a str",     [TD_DATUM_BIN] = "a bin",
        [TD_DATUM_MAP] = "a map",     [TD_DATUM_ARRAY] = "an array",
        [TD_DATUM_FLOAT] = "a number"};
    const td_datum *datum = td_datum_find(map, key);
    if (!datum || datum->kind == kind || (kind == TD_DATUM_FLOAT && datum->kind == TD_DATUM_INT))
        return datum;
    td_message_reject(message, TD_PROTOCOL_ERROR, "\"%s\" must be %s", key, names[kind]);
    return NULL;
}

bool td_get_bool(td_message *message, const td_datum *map, const char *key) {
    const td_datum *datum = td_get(message, map, key, TD_DATUM_BOOL);
    return datum && datum->integer;
}

uint64_t td_get_count(td_message *message, const td_datum *map, const char *key) {
    const td_datum *datum = td_get(message, map, key, TD_DATUM_INT);
    if (datum && datum->integer < 0)
        td_message_reject(message, TD_PROTOCOL_ERROR, "\"%s\" must not be negative", key);
    return datum && datum->integer > 0 ? (uint64_t)datum->integer : 0;
}

double td_get_seconds(td_message *message, const td_datum *map, const char *key) {
    const td_datum *datum = td_get(message, map, key, TD_DATUM_FLOAT);
    double seconds = !datum                        ? 0
                     : datum->kind == TD_DATUM_INT ? (double)datum->integer
                                                   : datum->real;
    if (seconds >= 0)
        return seconds;
    td_message_reject(message, TD_INVALID_ARGUMENT, "\"%s\" must be 0 or more seconds, not %g", key,
                      seconds);
    return 0;
}

const char *td_datum_text(td_message *message, const td_datum *datum, const char *what) {
    if (datum->kind == TD_DATUM_STR && strlen(datum->data) == datum->size)
        return datum->data;
    td_message_reject(message, TD_PROTOCOL_ERROR, "\"%s\" must be a str without zero bytes", what);
    return "";
}

const char *td_get_text(td_message *message, const td_datum *map, const char *key,
                        const char *fallback) {
    const td_datum *datum = td_datum_find(map, key);
    return datum ? td_datum_text(message, datum, key) : fallback;
}

td_span td_get_span(td_message *message, size_t size) {
    td_span span = {.first_frame = message->next_frame};
    for (; message->next_frame < message->frames.count; message->next_frame++) {
        size_t bytes = zmq_msg_size(&message->frames.items[message->next_frame]);
        if (span.size >= size && bytes > 0)
            break;
        span.size += bytes;
        span.frame_count++;
    }
    if (span.size == size)
        return span;
    td_message_reject(message, TD_PROTOCOL_ERROR,
                      "the header announces %zu bytes where the frames hold %zu", size, span.size);
    return (td_span){0};
}

typedef struct span_copy {
    zmq_msg_t *frames;
    td_span span;
    char *out;
} span_copy;

static void copy_from_frames(void *context, size_t begin, size_t end) {
    const span_copy *copy = context;
    for (size_t i = copy->span.first_frame, start = 0; start < end; i++) {
        size_t size = zmq_msg_size(&copy->frames[i]);
        size_t first = TD_MAX(begin, start), last = TD_MIN(end, start + size);
        if (first < last)
            td_copy_part(copy->out + first,
                         (char *)zmq_msg_data(&copy->frames[i]) + (first - start), last - first,
                         copy->span.size);
        start += size;
    }
}

void td_span_copy(const td_message *message, td_span span, void *out) {
    td_copy_in_halves(copy_from_frames, &(span_copy){message->frames.items, span, out}, span.size);
}

/* In stretches, so that the bytes are never there twice over. */
void td_span_move(td_message *message, td_span span, void *out) {
    enum { STRETCH_BYTES = 64 << 20 };
    zmq_msg_t *frames = message->frames.items;
    for (size_t next = span.first_frame, end = next + span.frame_count; next < end;) {
        td_span stretch = {next};
        while (next < end && stretch.size < STRETCH_BYTES)
            stretch.size += zmq_msg_size(&frames[next++]);
        td_span_copy(message, stretch, out);
        out = (char *)out + stretch.size;
        for (size_t i = stretch.first_frame; i < next; i++)
            drop_frame(&frames[i]);
    }
}

/* Reading a message: a MessagePack header, then raw frames. docs/protocol.md has the format. */
#ifndef TD_WIRE_MESSAGE_H
#define TD_WIRE_MESSAGE_H

#include "proto/wire/datum.h"
#include "proto/wire/region.h"

#include <zmq.h>

enum { TD_WIRE_VERSION = 1, TD_WIRE_MAX_FRAMES = 1 << 20, TD_WIRE_SESSION_BYTES = 16 };
enum { TD_WIRE_FRAME_OVERHEAD = 2 * sizeof(zmq_msg_t) }; /* its place in a queue, and its block */

typedef TD_VECTOR(zmq_msg_t) td_frames;
void td_frames_free(td_frames *frames);

/* The address that a ROUTER socket gives a peer. The peer may have chosen it. */
typedef struct td_route {
    uint8_t size, bytes[255];
} td_route;

/* Zero is empty. All that is read from a message lives in its arena. */
typedef struct td_message {
    td_frames frames; /* the header is the first */
    size_t bytes;     /* of all the frames, as they arrived */
    size_t next_frame;
    /* See parts.h: by frame, the tensors that came ahead of it, and the one that it is a part of.
     */
    struct td_assembly **assemblies, *destination;
    size_t assembled_bytes; /* which `bytes` leaves out */
    td_arena arena;
    td_datum header;
    uint64_t id;       /* 0 for none */
    td_status status;  /* of the first thing that could not be read */
    char problem[160]; /* what that was */
} td_message;

/* False if no message is waiting. `route` is for a ROUTER socket, else NULL. */
bool td_message_receive(void *socket, td_route *route, td_message *out);

/* Decodes the header and checks its version. Sets the id even on failure, if there is one. */
TD_MUST_USE td_status td_message_open(td_message *message, td_error *error);

/* Points the frames that an opened message says are in `region`, which may be NULL, at their slots.
 * Freeing such a frame frees them. Its bytes may change at any time, so copy them before a check.
 */
TD_MUST_USE td_status td_message_attach(td_message *message, td_region *region, td_error *error);

/* The memory that an opened message takes, of which `bytes` are a part. */
size_t td_message_footprint(const td_message *message);

void td_message_free(td_message *message);

/* ---- Fields of a map, which may be NULL. A field that is absent reads as zero or `fallback`.
 * So does one of the wrong type, which is remembered and checked once. ---- */

const td_datum *td_get(td_message *message, const td_datum *map, const char *key,
                       td_datum_kind kind);
bool td_get_bool(td_message *message, const td_datum *map, const char *key);
uint64_t td_get_count(td_message *message, const td_datum *map, const char *key);
double td_get_seconds(td_message *message, const td_datum *map, const char *key);
const char *td_get_text(td_message *message, const td_datum *map, const char *key,
                        const char *fallback);

/* A str without zero bytes, else "". `what` names it in the error. */
const char *td_datum_text(td_message *message, const td_datum *datum, const char *what);

/* Remembers a problem, unless there is one already. */
TD_PRINTF(3, 4)
void td_message_reject(td_message *message, td_status status, const char *format, ...);

/* Memory from the arena, or NULL and a problem. */
void *td_message_allocate(td_message *message, size_t count, size_t size);

TD_MUST_USE td_status td_message_check(const td_message *message, td_error *error);

/* Against the limit that a server gives a client. */
TD_MUST_USE td_status td_message_check_size(size_t bytes, uint64_t limit, td_error *error);

/* As td_message_check, when all has been read: frames that nothing claimed are an error too. */
TD_MUST_USE td_status td_message_finish(td_message *message, td_error *error);

/* ---- Raw bytes ---- */

typedef struct td_span {
    size_t first_frame, frame_count, size;
} td_span;

/* Claims the next frames, which must hold exactly `size` bytes. */
td_span td_get_span(td_message *message, size_t size);

void td_span_copy(const td_message *message, td_span span, void *out);

/* Copies the bytes out and frees their frames, so it works once. */
void td_span_move(td_message *message, td_span span, void *out);

#endif

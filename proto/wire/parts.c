/* Cuts a tensor into parts, and puts it together again. */
#include "proto/wire/parts.h"

#include "proto/wire/copy.h"
#include "proto/wire/values.h"
#include "runtime/base/dtype.h"

#include <string.h>

enum { PART_BYTES = 1 << 20, LEAST_BYTES = 8 << 20 };

typedef struct td_assembly {
    td_loan loan;
    void *owner, *data;
    void (*release)(void *owner);
    size_t frame, size, filled;
    td_dtype dtype;
    int rank;
    int64_t shape[TD_MAX_RANK];
} td_assembly;

/* ---- Sending ---- */

static td_writer start_part(const td_writer *whole) {
    td_writer part = td_writer_start(0);
    part.loan = whole->loan;
    td_put_text(&part, "op", "part");
    if (whole->is_request)
        td_put_bin(&part, "session", whole->session, sizeof whole->session);
    return part;
}

void td_put_tensor_data(td_writer *writer, const td_item *tensor) {
    td_bytes bytes = {tensor->tensor.data, td_item_bytes(tensor)};
    if (!writer->sends_parts || writer->region || bytes.size < LEAST_BYTES) {
        td_put_elements(writer, bytes);
        return;
    }
    if (!td_vector_reserve(&writer->frames, 1) ||
        !td_vector_reserve(&writer->parts, bytes.size / PART_BYTES + 1)) {
        writer->header.failed = true;
        return;
    }
    for (size_t at = 0; at < bytes.size && !writer->header.failed; at += PART_BYTES) {
        td_writer part = start_part(writer);
        if (at == 0) {
            td_put_count(&part, "number", writer->parted_tensors++);
            td_put_count(&part, "frame", writer->frames.count);
            td_put_layout(&part, tensor->tensor.dtype, tensor->tensor.rank, tensor->tensor.shape);
        }
        td_put_span(&part, (td_bytes){bytes.data + at, TD_MIN(bytes.size - at, PART_BYTES)});
        writer->header.failed = part.header.failed;
        writer->copied_bytes += sizeof part + td_writer_footprint(&part);
        writer->parts.items[writer->parts.count++] = part;
    }
    zmq_msg_init(&writer->frames.items[writer->frames.count++]);
    writer->raw_bytes += bytes.size;
}

/* ---- Receiving ---- */

static void end_assembly(td_loan *loan) {
    td_assembly *assembly = (td_assembly *)loan;
    if (assembly->owner)
        assembly->release(assembly->owner);
    td_free(assembly);
}

void td_parts_free(td_parts *parts) {
    for (size_t i = 0; i < parts->tensors.count; i++)
        td_loan_release(&parts->tensors.items[i]->loan);
    td_free(parts->tensors.items);
    memset(&parts->tensors, 0, sizeof parts->tensors);
    parts->refusal = TD_OK;
}

static td_status add_tensor(td_parts *parts, const td_item *layout, size_t frame,
                            td_tensor_home home, td_error *error) {
    td_assembly *made = td_vector_reserve(&parts->tensors, 1) ? td_new(td_assembly, 1) : NULL;
    if (!made)
        return td_out_of_memory(error);
    *made = (td_assembly){{1, end_assembly},
                          .release = home.release,
                          .frame = frame,
                          .size = td_item_bytes(layout),
                          .dtype = layout->tensor.dtype,
                          .rank = layout->tensor.rank};
    memcpy(made->shape, layout->tensor.shape, (size_t)made->rank * sizeof *made->shape);
    td_status status = home.create(home.context, layout, &made->owner, &made->data, error);
    if (status == TD_OK)
        parts->tensors.items[parts->tensors.count++] = made;
    else
        td_free(made);
    return status;
}

/* A part has no reply, so a want of memory is kept for the message that follows. */
static td_status begin_tensor(td_parts *parts, td_message *part, td_tensor_home home,
                              td_error *error) {
    size_t size = 0, frame = td_get_count(part, &part->header, "frame");
    uint64_t number = td_get_count(part, &part->header, "number");
    td_item layout = td_get_layout(part, &part->header, &size);
    if (size == 0)
        td_message_reject(part, TD_PROTOCOL_ERROR, "a tensor in parts must not be empty");
    if (td_message_check(part, error) != TD_OK)
        return error->status = TD_PROTOCOL_ERROR;
    if (number == 0)
        td_parts_free(parts);
    if (parts->refusal == TD_OK && add_tensor(parts, &layout, frame, home, error) != TD_OK) {
        td_parts_free(parts);
        parts->refusal = error->status;
        *stpncpy(parts->reason, error->message, sizeof parts->reason - 1) = 0;
    }
    return TD_OK;
}

td_status td_parts_accept(td_parts *parts, td_message *part, td_tensor_home home, td_error *error) {
    if (td_datum_find(&part->header, "shape"))
        TD_TRY(begin_tensor(parts, part, home, error));
    if (parts->refusal != TD_OK)
        return TD_OK;
    size_t count = parts->tensors.count;
    td_assembly *last = count ? parts->tensors.items[count - 1] : NULL;
    size_t size = part->frames.count == 2 ? zmq_msg_size(&part->frames.items[1]) : 0;
    if (!last || size == 0 || size > last->size - last->filled)
        return td_fail(error, TD_PROTOCOL_ERROR,
                       "a part needs one frame, which its tensor has room for");
    last->filled += size;
    last->loan.references++;
    part->destination = last;
    return TD_OK;
}

void td_part_store(td_message *part) {
    td_assembly *tensor = part->destination;
    if (!tensor)
        return;
    zmq_msg_t *frame = &part->frames.items[1];
    size_t size = zmq_msg_size(frame);
    td_copy_part((char *)tensor->data + tensor->filled - size, zmq_msg_data(frame), size,
                 tensor->size);
    td_loan_release(&tensor->loan);
    part->destination = NULL;
}

static void end_frame(void *data, void *assembly) {
    (void)data;
    td_loan_release(assembly);
}

static td_status attach_all(td_parts *parts, td_message *message, td_error *error) {
    if (parts->refusal != TD_OK)
        return td_fail(error, parts->refusal, "%s", parts->reason);
    bool sound = td_get_count(message, &message->header, "parts") == parts->tensors.count;
    message->assemblies = td_message_allocate(message, message->frames.count, sizeof(void *));
    TD_TRY(td_message_check(message, error));
    for (size_t i = 0; sound && i < parts->tensors.count; i++) {
        td_assembly *tensor = parts->tensors.items[i];
        sound = tensor->filled == tensor->size && tensor->frame < message->frames.count - 1 &&
                zmq_msg_size(&message->frames.items[1 + tensor->frame]) == 0;
        if (!sound)
            break;
        zmq_msg_t frame;
        if (zmq_msg_init_data(&frame, tensor->data, tensor->size, end_frame, tensor))
            return td_out_of_memory(error);
        tensor->loan.references++;
        zmq_msg_move(&message->frames.items[1 + tensor->frame], &frame);
        message->assemblies[1 + tensor->frame] = tensor;
        message->assembled_bytes += tensor->size;
    }
    return sound ? TD_OK
                 : td_fail(error, TD_PROTOCOL_ERROR,
                           "\"parts\" must count whole tensors, each with an empty frame");
}

td_status td_parts_attach(td_parts *parts, td_message *message, td_error *error) {
    if (!td_datum_find(&message->header, "parts"))
        return TD_OK;
    td_status status = attach_all(parts, message, error);
    td_parts_free(parts);
    return status;
}

void *td_received_adopt(td_message *message, const td_item *tensor) {
    td_span span = *(const td_span *)tensor->tensor.data;
    td_assembly *found =
        message->assemblies && span.size > 0 ? message->assemblies[span.first_frame] : NULL;
    if (!found || found->dtype != tensor->tensor.dtype || found->rank != tensor->tensor.rank ||
        memcmp(found->shape, tensor->tensor.shape, (size_t)found->rank * sizeof(int64_t)) != 0)
        return NULL;
    td_received_normalize(tensor, found->data);
    void *owner = found->owner;
    found->owner = NULL;
    message->assemblies[span.first_frame] = NULL;
    zmq_msg_close(&message->frames.items[span.first_frame]);
    zmq_msg_init(&message->frames.items[span.first_frame]);
    return owner;
}

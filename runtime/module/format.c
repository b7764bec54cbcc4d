/* Varints, sized runs of bytes, and the two hashes. */
#include "runtime/module/format.h"

#include <inttypes.h>
#include <string.h>

td_hash td_module_content_hash(td_bytes bytes) {
    size_t start = offsetof(td_module_header, flags);
    return td_blake3(bytes.data + start, bytes.size - start);
}

td_status td_module_dependency_hash(const td_module *module, td_hash *out, td_error *error) {
    td_hash *hashes = td_new(td_hash, module->dependency_count);
    if (!hashes)
        return td_out_of_memory(error);
    for (uint32_t i = 0; i < module->dependency_count; i++)
        hashes[i] = module->dependencies[i].hash;
    *out = td_blake3(hashes, module->dependency_count * sizeof *hashes);
    td_free(hashes);
    return TD_OK;
}

td_hash td_module_identity(const td_module *module) {
    td_module_header header;
    memcpy(&header, module->bytes.data, sizeof header);
    td_hash chain[2] = {
        td_blake3(module->bytes.data + module->bytes.size - header.data_size, header.data_size)};
    td_error unused; /* the tables have been read before */
    td_reader in = {module->tables.data, module->tables.data + module->tables.size, &unused};
    while (td_reader_left(&in)) {
        const uint8_t *start = in.at;
        uint64_t id = td_read_varint(&in, "");
        td_read_sized(&in, "");
        if (id == TD_SECTION_CERTIFICATES)
            continue;
        chain[1] = td_blake3(start, (size_t)(in.at - start));
        chain[0] = td_blake3(chain, sizeof chain);
    }
    return chain[0];
}

td_bytes td_read_bytes(td_reader *reader, uint64_t size, const char *field) {
    if (size > td_reader_left(reader)) {
        td_reader_fail(reader, "%s is cut short", field);
        size = 0;
    }
    reader->at += size;
    return (td_bytes){reader->at - size, size};
}

void td_read_fixed(td_reader *reader, void *out, size_t size, const char *field) {
    td_bytes bytes = td_read_bytes(reader, size, field);
    if (bytes.size)
        memcpy(out, bytes.data, size);
    else
        memset(out, 0, size);
}

uint8_t td_read_byte(td_reader *reader, const char *field) {
    td_bytes bytes = td_read_bytes(reader, 1, field);
    return bytes.size ? bytes.data[0] : 0;
}

uint64_t td_read_varint(td_reader *reader, const char *field) {
    uint64_t value = 0;
    for (int shift = 0; !reader->status; shift += 7) {
        uint8_t byte = td_read_byte(reader, field);
        value |= (uint64_t)(byte & 0x7F) << shift;
        if (shift == 63 && byte > 1)
            td_reader_fail(reader, "%s overflows 64 bits", field);
        else if (shift && !byte)
            td_reader_fail(reader, "%s is not in its shortest form", field);
        else if (byte < 0x80)
            return value;
    }
    return 0;
}

int64_t td_read_signed(td_reader *reader, const char *field) {
    uint64_t folded = td_read_varint(reader, field);
    return (int64_t)(folded >> 1 ^ -(folded & 1));
}

uint64_t td_read_bounded(td_reader *reader, uint64_t limit, const char *field) {
    uint64_t value = td_read_varint(reader, field);
    if (value <= limit)
        return value;
    td_reader_fail(reader, "%s is %" PRIu64 ", over the limit of %" PRIu64, field, value, limit);
    return 0;
}

uint32_t td_read_count(td_reader *reader, uint32_t limit, const char *field) {
    uint32_t count = (uint32_t)td_read_bounded(reader, limit, field);
    if (count <= td_reader_left(reader))
        return count;
    td_reader_fail(reader, "%s is %u, but only %zu bytes follow", field, count,
                   td_reader_left(reader));
    return 0;
}

td_bytes td_read_sized(td_reader *reader, const char *field) {
    return td_read_bytes(reader, td_read_varint(reader, field), field);
}

const char *td_read_name(td_reader *reader, const td_module *module, const char *field) {
    uint64_t index = td_read_varint(reader, field);
    if (index >= module->string_count)
        td_reader_fail(reader, "%s is string %" PRIu64 ", but there are %u", field, index,
                       module->string_count);
    else if (module->strings[index]->size > TD_MAX_NAME_BYTES)
        td_reader_fail(reader, "%s has %zu bytes, over the limit of %d", field,
                       module->strings[index]->size, TD_MAX_NAME_BYTES);
    else if (module->string_has_zero[index])
        td_reader_fail(reader, "%s has a zero byte", field);
    return reader->status ? "" : module->strings[index]->data;
}

void td_write_byte(td_text *out, unsigned byte) {
    td_text_append(out, &(uint8_t){(uint8_t)byte}, 1);
}

void td_write_varint(td_text *out, uint64_t value) {
    for (; value >= 0x80; value >>= 7)
        td_write_byte(out, (value & 0x7F) | 0x80);
    td_write_byte(out, (unsigned)value);
}

static uint64_t zigzag(int64_t value) {
    return (uint64_t)value << 1 ^ (uint64_t)(value >> 63);
}

void td_write_signed(td_text *out, int64_t value) {
    td_write_varint(out, zigzag(value));
}

size_t td_signed_size(int64_t value) {
    return (size_t)TD_DIVIDE_UP(64 - __builtin_clzll(zigzag(value) | 1), 7);
}

void td_write_sized(td_text *out, td_bytes bytes) {
    td_write_varint(out, bytes.size);
    td_text_append(out, bytes.data, bytes.size);
}

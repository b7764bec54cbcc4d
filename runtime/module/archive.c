/* Reading and writing archives. */
#include "runtime/module/archive.h"

#include "runtime/base/utf8.h"

#include <stdlib.h>

#define defect(error, ...) td_fail(error, TD_VERIFY_ERROR, __VA_ARGS__)

bool td_is_archive(td_bytes bytes) {
    return bytes.size >= 4 && !memcmp(bytes.data, TD_ARCHIVE_MAGIC, 4);
}

td_member *td_archive_find(const td_archive *archive, const char *name, size_t size) {
    uintptr_t found = (uintptr_t)td_table_get(&archive->names, name, size);
    return found ? &archive->members.items[found - 1] : NULL;
}

td_status td_archive_add(td_archive *archive, const char *name, td_bytes bytes, td_error *error) {
    if (archive->members.count == TD_MAX_ARCHIVE_MODULES)
        return defect(error, "module_count is over the limit of %d", TD_MAX_ARCHIVE_MODULES);
    if (!td_vector_reserve(&archive->members, 1))
        return td_out_of_memory(error);
    td_module *module;
    td_status status = td_member_load(bytes, &module, error);
    if (status)
        td_error_prepend(error, "%.*s: ", td_name_clip(name), name);
    TD_TRY(status);
    name = *module->name && !archive->renames
               ? module->name
               : td_arena_copy(&archive->arena, name, strlen(name), 1);
    td_member *member = &archive->members.items[archive->members.count++];
    *member = (td_member){name, module, td_module_identity(module)};
    if (!name)
        return td_out_of_memory(error);
    archive->stored += bytes.size;
    archive->decoded += module->arena.used;
    if (archive->decoded > td_decoded_limit(archive->stored))
        return defect(error, "decoded_size is over the limit of %zu",
                      td_decoded_limit(archive->stored));
    if (td_archive_find(archive, name, strlen(name)))
        return defect(error, "two modules are named %.*s", td_name_clip(name), name);
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    return td_table_put(&archive->names, name, strlen(name), (void *)archive->members.count)
               ? TD_OK
               : td_out_of_memory(error);
}

void td_archive_free(td_archive *archive) {
    for (size_t i = 0; i < archive->members.count; i++) {
        td_module_release(archive->members.items[i].module);
        td_free(archive->members.items[i].needs.items);
    }
    td_free(archive->members.items);
    td_table_free(&archive->names);
    td_arena_free(&archive->arena);
    *archive = (td_archive){0};
}

/* ---- Dependencies ---- */

/* `identity` may be NULL. */
static td_status need(td_archive *archive, td_member *member, const char *name, size_t size,
                      const td_hash *identity, td_error *error) {
    td_member *other = td_archive_find(archive, name, size);
    int shown = TD_MIN(td_name_clip(name), (int)size);
    if (!other)
        return defect(error, "%.*s needs the module %.*s, which is not in the archive",
                      td_name_clip(member->name), member->name, shown, name);
    if (identity && memcmp(identity, &other->identity, sizeof *identity) != 0)
        return defect(error, "%.*s depends on another version of %.*s: %s, not %s",
                      td_name_clip(member->name), member->name, shown, name,
                      td_hash_spell(*identity).text, td_hash_spell(other->identity).text);
    other->needed |= other != member;
    return td_vector_push(&member->needs, (uint32_t)(other - archive->members.items))
               ? TD_OK
               : td_out_of_memory(error);
}

static int compare_indices(const void *a, const void *b) {
    return (*(const uint32_t *)a > *(const uint32_t *)b) -
           (*(const uint32_t *)a < *(const uint32_t *)b);
}

static td_status find_needs(td_archive *archive, td_member *member, td_error *error) {
    const td_module *module = member->module;
    member->needs.count = 0;
    for (const td_dependency *d = module->dependencies;
         d && d < module->dependencies + module->dependency_count; d++)
        TD_TRY(need(archive, member, d->name, strlen(d->name), &d->hash, error));
    for (uint32_t f = 0; f < module->function_count; f++) {
        const char *name = module->functions[f].signature.name;
        if (module->functions[f].signature.imported)
            TD_TRY(need(archive, member, name, (size_t)(strrchr(name, '.') - name), NULL, error));
    }
    uint32_t *needs = member->needs.items;
    size_t kept = 0;
    if (needs)
        qsort(needs, member->needs.count, sizeof *needs, compare_indices);
    for (size_t i = 0; i < member->needs.count; i++)
        if (!kept || needs[kept - 1] != needs[i])
            needs[kept++] = needs[i];
    member->needs.count = kept;
    return kept <= TD_MAX_DEPENDENCIES
               ? TD_OK
               : defect(error, "dependency_count is over the limit of %d", TD_MAX_DEPENDENCIES);
}

/* The index and the dependency hash follow from the members, so a reader just compares its own. */
static td_status describe(td_archive *archive, td_text *index, td_hash *hash, td_error *error) {
    for (size_t i = 0; i < archive->members.count; i++)
        TD_TRY(find_needs(archive, &archive->members.items[i], error));
    td_text identities = {0};
    for (size_t i = 0; i < archive->members.count; i++) {
        const td_member *member = &archive->members.items[i];
        td_write_sized(index, (td_bytes){(const uint8_t *)member->name, strlen(member->name)});
        td_write_varint(index, member->needs.count);
        for (size_t k = 0; k < member->needs.count; k++)
            td_write_varint(index, member->needs.items[k]);
        td_write_varint(index, member->module->bytes.size);
        td_text_append(&identities, &member->identity, sizeof member->identity);
    }
    *hash = td_blake3(identities.data, identities.size);
    index->failed |= identities.failed;
    td_text_free(&identities);
    return td_text_check(index, error);
}

/* ---- The stored form ---- */

td_status td_archive_write(td_archive *archive, td_text *out, td_error *error) {
    td_text index = {0};
    td_hash hash = {0};
    td_status status = describe(archive, &index, &hash, error);
    td_archive_header header = {TD_ARCHIVE_MAGIC, TD_ARCHIVE_VERSION,
                                .module_count = (uint32_t)archive->members.count,
                                .index_size = (uint32_t)index.size};
    memcpy(header.dependency_hash, &hash, sizeof header.dependency_hash);
    size_t start = out->size;
    td_text_append(out, &header, sizeof header);
    td_text_append(out, index.data, index.size);
    td_text_free(&index);
    TD_TRY(status);
    for (size_t i = 0; i < archive->members.count; i++)
        td_text_append(out, archive->members.items[i].module->bytes.data,
                       archive->members.items[i].module->bytes.size);
    TD_TRY(td_text_check(out, error));
    hash = td_module_content_hash((td_bytes){(uint8_t *)out->data + start, out->size - start});
    memcpy(out->data + start + offsetof(td_archive_header, content_hash), &hash, sizeof hash);
    return TD_OK;
}

static td_status read_header(td_bytes bytes, td_archive_header *header, td_error *error) {
    if (!td_is_archive(bytes) || bytes.size < sizeof *header)
        return defect(error, "the archive is truncated: %zu bytes hold no header", bytes.size);
    memcpy(header, bytes.data, sizeof *header);
    if (header->version != TD_ARCHIVE_VERSION)
        return defect(error, "the archive has format version %u, and this tensord reads version %d",
                      header->version, TD_ARCHIVE_VERSION);
    td_hash hash = td_module_content_hash(bytes);
    if (memcmp(&hash, &header->content_hash, sizeof hash) != 0)
        return defect(error, "the content hash does not match: the archive was altered or damaged");
    if (header->flags || header->reserved)
        return defect(error, "the archive's flags have unknown bits");
    if (!header->module_count || header->module_count > TD_MAX_ARCHIVE_MODULES)
        return defect(error, "module_count is %u, but must be from 1 to the limit of %d",
                      header->module_count, TD_MAX_ARCHIVE_MODULES);
    if (header->index_size > bytes.size - sizeof *header)
        return defect(error, "index_size is %u, which is more than follows", header->index_size);
    return TD_OK;
}

static td_status read_member(td_archive *archive, td_reader *index, td_reader *data) {
    td_bytes name = td_read_bytes(
        index, td_read_bounded(index, TD_MAX_NAME_BYTES, "module_name's size"), "module_name");
    for (uint32_t left = td_read_count(index, TD_MAX_DEPENDENCIES, "dependency_count"); left;
         left--)
        td_read_varint(index, "a dependency");
    uint64_t size = td_read_bounded(index, TD_MAX_MODULE_BYTES, "module_size");
    if (!td_utf8_valid(name.data, name.size))
        td_reader_fail(index, "module_name is not UTF-8");
    TD_TRY(index->status);
    td_bytes bytes = td_read_bytes(data, size, "a module");
    TD_TRY(data->status);
    const char *copy = td_arena_copy(&archive->arena, name.data, name.size, 1);
    return copy ? td_archive_add(archive, copy, bytes, index->error)
                : td_out_of_memory(index->error);
}

td_status td_archive_read(td_archive *archive, td_bytes bytes, td_error *error) {
    td_archive_header header;
    TD_TRY(read_header(bytes, &header, error));
    const uint8_t *start = bytes.data + sizeof header;
    td_reader index = {start, start + header.index_size, error};
    td_reader data = {index.end, bytes.data + bytes.size, error};
    for (uint32_t i = 0; i < header.module_count; i++)
        TD_TRY(read_member(archive, &index, &data));
    if (td_reader_left(&data))
        return defect(error, "the archive has bytes left over");
    td_text wanted = {0};
    td_hash hash;
    td_status status = describe(archive, &wanted, &hash, error);
    if (!status && (!wanted.data || wanted.size != header.index_size ||
                    memcmp(wanted.data, start, wanted.size) != 0))
        status = defect(error, "the index does not match the modules' names and dependencies");
    if (!status && memcmp(&hash, header.dependency_hash, sizeof header.dependency_hash) != 0)
        status = defect(error, "the archive's dependency hash does not match");
    td_text_free(&wanted);
    return status;
}

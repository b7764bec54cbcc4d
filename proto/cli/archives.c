/* `tensord pack` and `tensord sign`. */
#include "proto/cli/command.h"
#include "proto/server/signatures.h"
#include "runtime/base/file.h"
#include "runtime/module/archive.h"

/* A module without a name takes its file's, less the folder and the suffix. */
static td_status add_file(td_archive *archive, const char *path, td_error *error) {
    const char *slash = strrchr(path, '/'), *stem = slash ? slash + 1 : path,
               *dot = strrchr(stem, '.');
    const char *name =
        td_arena_copy(&archive->arena, stem, dot ? (size_t)(dot - stem) : strlen(stem), 1);
    td_text bytes = {0};
    td_status status = name ? td_read_module(path, &bytes, error) : td_out_of_memory(error);
    if (status == TD_OK && td_is_archive(td_text_bytes(&bytes)))
        status = td_fail(error, TD_INVALID_ARGUMENT, "%s is an archive; pack takes modules", path);
    if (status == TD_OK)
        status = td_archive_add(archive, name, td_text_bytes(&bytes), error);
    td_text_free(&bytes);
    return status;
}

/* Writes what a server would load, and nothing else. */
static td_status save(const char *path, const td_text *bytes, td_error *error) {
    td_module *module;
    TD_TRY(td_module_load(td_text_bytes(bytes), &module, error));
    td_module_release(module);
    return td_file_write(path, td_text_bytes(bytes), error);
}

td_status td_pack_command(td_command_line *line, td_error *error) {
    TD_TRY(td_check_output(line, error));
    td_archive archive = {0};
    td_text bytes = {0};
    td_status status = TD_OK;
    for (size_t i = 0; i < line->operands.count && status == TD_OK; i++)
        status = add_file(&archive, line->operands.items[i], error);
    if (status == TD_OK)
        status = td_archive_write(&archive, &bytes, error);
    td_archive_free(&archive);
    if (status == TD_OK)
        status = save(line->output, &bytes, error);
    td_text_free(&bytes);
    return status;
}

static td_status sign_members(td_bytes bytes, const td_key *key, td_text *out, td_error *error) {
    td_archive given = {0}, made = {0};
    td_status status = td_archive_read(&given, bytes, error);
    for (size_t i = 0; i < given.members.count && status == TD_OK; i++) {
        td_text module = {0};
        status = td_module_sign(given.members.items[i].module, key, &module, error);
        if (status == TD_OK)
            status =
                td_archive_add(&made, given.members.items[i].name, td_text_bytes(&module), error);
        td_text_free(&module);
    }
    if (status == TD_OK)
        status = td_archive_write(&made, out, error);
    td_archive_free(&given);
    td_archive_free(&made);
    return status;
}

static td_status sign(td_bytes bytes, const td_key *key, td_text *out, td_error *error) {
    if (td_is_archive(bytes))
        return sign_members(bytes, key, out, error);
    td_module *module;
    TD_TRY(td_module_load(bytes, &module, error));
    td_status status = td_module_sign(module, key, out, error);
    td_module_release(module);
    return status;
}

td_status td_sign_command(td_command_line *line, td_error *error) {
    td_key key;
    TD_TRY(td_check_output(line, error));
    line->misused = !line->key;
    if (line->misused)
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "--key is missing; `tensord keygen --signing NAME` makes one");
    TD_TRY(td_key_read(line->key, TD_KEY_SIGNING, &key, error));
    td_text given = {0}, made = {0};
    td_status status = td_read_module(line->operands.items[0], &given, error);
    if (status == TD_OK)
        status = sign(td_text_bytes(&given), &key, &made, error);
    if (status == TD_OK)
        status = save(line->output, &made, error);
    td_text_free(&given);
    td_text_free(&made);
    return status;
}

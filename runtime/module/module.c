/* Loading a module, and what its users may ask of it. */
#include "runtime/base/file.h"
#include "runtime/module/archive.h"
#include "runtime/module/verifier.h"
#include "runtime/vm/routine.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

/* Compression and compact code let a small file stand for large tables. They may take this much. */
size_t td_decoded_limit(size_t stored) {
    return TD_MIN(((size_t)128 << 20) + 128 * stored, (size_t)2 << 30);
}

static void free_bytes(td_bytes bytes, bool mapped) {
    if (mapped)
        munmap((void *)bytes.data, bytes.size);
    else
        td_free((void *)bytes.data);
}

static td_status only_defect(td_status status, td_error *error) {
    if (status == TD_VERIFY_ERROR)
        td_error_prepend(error, "the module has 1 defect:\n1. ");
    return status;
}

static td_status check_size(size_t size, td_error *error) {
    if (size <= TD_MAX_MODULE_BYTES)
        return TD_OK;
    return only_defect(td_fail(error, TD_VERIFY_ERROR, "module_size is %zu, over the limit of %zu",
                               size, TD_MAX_MODULE_BYTES),
                       error);
}

static td_status prepare(td_module *module, td_error *error) {
    TD_TRY(check_size(module->bytes.size, error));
    TD_TRY(only_defect(td_module_read(module, error), error));
    TD_TRY(td_module_verify(module, error));
    return td_module_translate(module, error);
}

/* Takes over `bytes`, even on failure. */
static td_status open_module(td_bytes bytes, bool mapped, td_module **out, td_error *error) {
    *out = NULL;
    td_module *module = td_new(td_module, 1);
    if (!module) {
        free_bytes(bytes, mapped);
        return td_out_of_memory(error);
    }
    atomic_init(&module->references, 1);
    module->bytes = bytes;
    module->mapped = mapped;
    module->arena.limit = td_decoded_limit(bytes.size);
    td_status status = prepare(module, error);
    if (status && module->arena.over_limit)
        status = only_defect(td_fail(error, TD_VERIFY_ERROR,
                                     "decoded_size is over the limit of %zu", module->arena.limit),
                             error);
    if (status)
        td_module_release(module);
    else
        *out = module;
    return status;
}

static td_status copy_bytes(td_bytes bytes, td_bytes *out, td_error *error) {
    TD_TRY(check_size(bytes.size, error));
    void *copy = td_allocate_aligned(bytes.size);
    if (!copy)
        return td_out_of_memory(error);
    if (bytes.size)
        memcpy(copy, bytes.data, bytes.size);
    *out = (td_bytes){copy, bytes.size};
    return TD_OK;
}

td_status td_member_load(td_bytes bytes, td_module **out, td_error *error) {
    *out = NULL;
    TD_TRY(copy_bytes(bytes, &bytes, error));
    return open_module(bytes, false, out, error);
}

/* Takes over `bytes`, even on failure. `inspect` may be NULL. */
static td_status open_archive(td_bytes bytes, bool mapped, td_module_inspector *inspect,
                              void *context, td_module **out, td_error *error) {
    td_archive archive = {0};
    td_text linked = {0};
    td_status status = td_archive_read(&archive, bytes, error);
    free_bytes(bytes, mapped);
    for (size_t i = 0; inspect && i < archive.members.count && !status; i++) {
        const td_member *member = &archive.members.items[i];
        if ((status = inspect(member->module, context, error)))
            td_error_prepend(error, "%.*s: ", td_name_clip(member->name), member->name);
    }
    if (!status)
        status = td_archive_link(&archive, &linked, error);
    td_archive_free(&archive);
    *out = NULL;
    if (!status)
        status = td_member_load(td_text_bytes(&linked), out, error);
    td_text_free(&linked);
    return status;
}

static td_status open_either(td_bytes bytes, bool mapped, td_module **out, td_error *error) {
    return td_is_archive(bytes) ? open_archive(bytes, mapped, NULL, NULL, out, error)
                                : open_module(bytes, mapped, out, error);
}

td_status td_module_adopt(void *bytes, size_t size, td_module **out, td_error *error) {
    return open_either((td_bytes){bytes, size}, false, out, error);
}

static td_status refuse_imports(const td_module *module, td_error *error) {
    for (uint32_t f = 0; f < module->function_count; f++) {
        const td_signature *signature = &module->functions[f].signature;
        if (signature->imported)
            return td_fail(
                error, TD_VERIFY_ERROR,
                "the module imports %.*s: load it in an archive, which `tensord pack` makes",
                td_name_clip(signature->name), signature->name);
    }
    return TD_OK;
}

td_status td_module_admit(void *bytes, size_t size, td_module_inspector *inspect, void *context,
                          td_module **out, td_error *error) {
    td_bytes given = {bytes, size};
    if (td_is_archive(given))
        return open_archive(given, false, inspect, context, out, error);
    TD_TRY(open_module(given, false, out, error));
    td_status status = refuse_imports(*out, error);
    if (!status)
        status = inspect(*out, context, error);
    if (status) {
        td_module_release(*out);
        *out = NULL;
    }
    return status;
}

td_status td_module_load(td_bytes bytes, td_module **out, td_error *error) {
    *out = NULL;
    TD_TRY(copy_bytes(bytes, &bytes, error));
    return open_either(bytes, false, out, error);
}

td_status td_module_map(const char *path, td_module **out, td_error *error) {
    *out = NULL;
    struct stat facts;
    if (stat(path, &facts) || !S_ISREG(facts.st_mode) || !facts.st_size) {
        /* Pipes and empty files cannot be mapped. */
        td_text text = {0};
        td_status status = td_file_read(path, TD_MAX_MODULE_BYTES, &text, error);
        if (!status)
            status = td_module_load(td_text_bytes(&text), out, error);
        td_text_free(&text);
        return status;
    }
    int file = open(path, O_RDONLY | O_CLOEXEC);
    void *data = file < 0 || fstat(file, &facts)
                     ? MAP_FAILED
                     : mmap(NULL, (size_t)facts.st_size, PROT_READ, MAP_PRIVATE, file, 0);
    td_status status = data == MAP_FAILED
                           ? td_file_fail("read", path, error)
                           : open_either((td_bytes){data, (size_t)facts.st_size}, true, out, error);
    if (file >= 0)
        close(file);
    return status;
}

td_module *td_module_retain(td_module *module) {
    atomic_fetch_add_explicit(&module->references, 1, memory_order_relaxed);
    return module;
}

void td_module_release(td_module *module) {
    if (!module || atomic_fetch_sub_explicit(&module->references, 1, memory_order_acq_rel) != 1)
        return;
    td_module_clear(module);
    free_bytes(module->bytes, module->mapped);
    td_free(module);
}

td_bytes td_module_bytes(const td_module *module) {
    return module->bytes;
}

const char *td_module_name(const td_module *module) {
    return module->name;
}

bool td_module_metadata(const td_module *module, uint32_t index, const char **key,
                        const char **value) {
    if (index >= module->attribute_count)
        return false;
    *key = module->attributes[index].key;
    *value = module->attributes[index].value;
    return true;
}

uint32_t td_module_function_count(const td_module *module) {
    return module->function_count;
}

const td_signature *td_module_signature(const td_module *module, uint32_t function) {
    return function < module->function_count ? &module->functions[function].signature : NULL;
}

td_status td_module_find(const td_module *module, const char *name, uint32_t *out,
                         td_error *error) {
    enum { MOST_LISTED = 32 };
    const td_function *found = td_table_get(&module->exports, name, strlen(name));
    if (found) {
        *out = (uint32_t)(found - module->functions);
        return TD_OK;
    }
    td_error_set(error, TD_NOT_FOUND, TD_FAULT_NONE, "the module has no function %.*s; it has%s",
                 td_name_clip(name), name, module->exports.count ? "" : " none");
    for (uint32_t f = 0, listed = 0; f < module->function_count && listed < MOST_LISTED; f++) {
        const td_signature *other = &module->functions[f].signature;
        if (other->exported)
            td_error_append(error, "%s %.*s", listed++ ? "," : "", td_name_clip(other->name),
                            other->name);
    }
    if (module->exports.count > MOST_LISTED)
        td_error_append(error, " and %zu more", module->exports.count - MOST_LISTED);
    return TD_NOT_FOUND;
}

uint32_t td_module_constant_count(const td_module *module) {
    return module->constant_count;
}

const td_tensor_constant *td_module_tensor(const td_module *module, uint32_t constant) {
    return constant < module->constant_count ? module->constants[constant].tensor : NULL;
}

void td_module_locate(const td_module *module, td_site site, td_error *error) {
    td_site_describe(module, site, ", in", error);
}

void td_site_describe(const td_module *module, td_site site, const char *lead, td_error *error) {
    if (site.function >= module->function_count)
        return;
    const td_function *function = &module->functions[site.function];
    const char *name = function->signature.name;
    td_text source = {0};
    if (site.instruction < function->instruction_count)
        td_instruction_locate(&function->instructions[site.instruction], &source);
    td_error_append(error, "%s %.*s()", lead, td_name_clip(name), name);
    if (source.size)
        td_error_append(error, "%s", source.data);
    else
        td_error_append(error, " at instruction %u", site.instruction);
    td_text_free(&source);
}

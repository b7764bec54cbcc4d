/* What the two back ends share of compiling and launching users' own kernels. */
#include "kernels/driver/child/native.h"

#include "kernels/driver/child/includes.h"
#include "kernels/driver/child/objects.h"
#include "runtime/base/blake3.h"

#include <string.h>

#define KEPT_KERNELS 64
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

typedef struct kept_kernel {
    td_hash key;
    td_language language;
    td_backend_native *kernel;
} kept_kernel;

/* The most recently selected is first. */
static kept_kernel kept[KEPT_KERNELS];

static td_status prepare_text(td_bytes code, td_text *out, td_error *error) {
    if (code.size >= 3 && !memcmp(code.data, BYTE_ORDER_MARK, 3))
        code = (td_bytes){code.data + 3, code.size - 3};
    /* Source that comes from a C array ends with a zero. */
    while (code.size && !code.data[code.size - 1])
        code.size--;
    if (memchr(code.data, 0, code.size))
        return td_fail(error, TD_COMPILE_ERROR, "the source is not text: it has a zero byte");
    return td_includes_disarm(code, out, error);
}

static td_status compile(td_language language, td_bytes request, td_backend_native **out,
                         td_error *error) {
    const char *entry = (const char *)request.data;
    size_t head = strlen(entry) + 1;
    td_bytes code = {request.data + head, request.size - head};
    td_text copy = {0};
    if (language == TD_LANGUAGE_SPIRV)
        td_text_append(&copy, code.data, code.size);
    td_status status = language == TD_LANGUAGE_SPIRV ? td_text_check(&copy, error)
                                                     : prepare_text(code, &copy, error);
    td_native_kernel source = {language, entry, td_text_bytes(&copy)};
    if (!status && !copy.size)
        status = td_fail(error, TD_COMPILE_ERROR, "the source is empty");
    if (!status)
        status = td_backend_compile_native(&source, out, error);
    if (status && *out)
        td_backend_free_native(*out);
    td_text_free(&copy);
    return status;
}

td_status td_native_select(td_language language, td_bytes request, uint64_t *compiled,
                           td_error *error) {
    kept_kernel wanted = {td_blake3(request.data, request.size), language};
    size_t at = 0;
    for (; at < KEPT_KERNELS && kept[at].kernel; at++)
        if (kept[at].language == language && !memcmp(&kept[at].key, &wanted.key, sizeof wanted.key))
            break;
    *compiled = at == KEPT_KERNELS || !kept[at].kernel;
    if (*compiled)
        TD_TRY(compile(language, request, &wanted.kernel, error));
    else
        wanted.kernel = kept[at].kernel;
    if (at == KEPT_KERNELS)
        td_backend_free_native(kept[--at].kernel);
    memmove(kept + 1, kept, at * sizeof *kept);
    kept[0] = wanted;
    return TD_OK;
}

td_status td_native_launch(td_bytes request, td_error *error) {
    const td_native_grid *grid = (const td_native_grid *)request.data;
    const td_native_argument *given = (const td_native_argument *)(grid + 1);
    size_t count = (request.size - sizeof *grid) / sizeof *given;
    td_argument *arguments = td_new(td_argument, count);
    if (!arguments)
        return td_out_of_memory(error);
    td_status status = TD_OK;
    for (size_t i = 0; i < count && !status; i++) {
        arguments[i] = (td_argument){given[i], i + 1};
        if (given[i].kind == TD_NATIVE_ARRAY && given[i].size)
            status =
                td_objects_range(given[i].buffer, 0, given[i].size, &arguments[i].buffer, error);
    }
    if (!status)
        status = td_backend_launch_native(kept[0].kernel, grid, arguments, count, error);
    td_free(arguments);
    return status;
}

void td_native_close(void) {
    for (size_t i = 0; i < KEPT_KERNELS && kept[i].kernel; i++)
        td_backend_free_native(kept[i].kernel);
    memset(kept, 0, sizeof kept);
}

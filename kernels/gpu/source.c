/* Writing a kernel's definitions, and putting its text together. */
#include "kernels/gpu/source.h"

#include "kernels/gpu/texts.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* `load` turns stored bits into a value and `store` does the reverse. */
static const struct {
    const char *value, *stored, *load, *store;
    unsigned feature;
} types[TD_DTYPE_COUNT] = {
    [TD_BOOL] = {"bool", "uchar", "bool", "uint"},
    [TD_INT8] = {"int", "uchar", "wrap_int8", "uint"},
    [TD_INT16] = {"int", "ushort", "wrap_int16", "uint"},
    [TD_INT32] = {"int", "int", "", ""},
    [TD_INT64] = {"long", "long", "", "", TD_FEATURE_INT64},
    [TD_UINT8] = {"uint", "uchar", "", "uint"},
    [TD_UINT16] = {"uint", "ushort", "", "uint"},
    [TD_UINT32] = {"uint", "uint", "", ""},
    [TD_UINT64] = {"ulong", "ulong", "", "", TD_FEATURE_INT64},
    [TD_FLOAT16] = {"float", "ushort", "widen_float16", "narrow_float16"},
    [TD_BFLOAT16] = {"float", "ushort", "widen_bfloat16", "narrow_bfloat16"},
    [TD_FLOAT32] = {"float", "float", "", ""},
    [TD_FLOAT64] = {"double", "double", "", "", TD_FEATURE_FLOAT64 | TD_FEATURE_INT64},
};

void td_source_decline(td_source *source, const char *reason) {
    if (!source->declined)
        source->declined = reason;
}

bool td_source_is_opencl(const td_source *source) {
    return source->driver->device.kind == TD_DEVICE_OPENCL;
}

const char *td_source_type(td_source *source, td_dtype dtype) {
    if (!types[dtype].value) {
        td_source_decline(source, "complex numbers run on the cpu only");
        return "float";
    }
    unsigned missing = types[dtype].feature & ~source->driver->features;
    if (missing)
        td_source_decline(source, missing & TD_FEATURE_FLOAT64
                                      ? "the device has no float64"
                                      : "the device has no 64-bit integers");
    source->features |= types[dtype].feature;
    return types[dtype].value;
}

void td_source_define(td_source *source, const char *name, int64_t value) {
    td_source_print(source, "#define %s %lld\n", name, (long long)value);
}

uint32_t td_source_word(td_source *source, uint32_t bits) {
    if (source->parameter_count == TD_COUNT_OF(source->parameters)) {
        td_source_decline(source, "the kernel has too many parameters");
        return 0;
    }
    source->parameters[source->parameter_count] = bits;
    return source->parameter_count++;
}

static void check_position(td_source *source, int64_t value) {
    if (value < -TD_MAX_POSITION || value > TD_MAX_POSITION)
        td_source_decline(source, "a size or position is 2^30 or more, too large for the device's "
                                  "32-bit indices");
}

static uint32_t add_int(td_source *source, int64_t value) {
    check_position(source, value);
    return td_source_word(source, (uint32_t)value);
}

uint32_t td_source_int(td_source *source, const char *name, int64_t value) {
    uint32_t place = add_int(source, value);
    td_source_print(source, "#define %s INT(%u)\n", name, place);
    return place;
}

/* Division is slow on every device. Adds the multiplier and shift that `quotient` takes in its
 * place, and prints them as arguments. */
static void print_reciprocal(td_source *source, int64_t value) {
    uint64_t divisor = TD_MIN(TD_MAX(value, 1), TD_MAX_POSITION);
    uint32_t shift = 0;
    while ((uint64_t)1 << shift < divisor)
        shift++;
    uint64_t multiplier = ((((uint64_t)1 << shift) - divisor) << 32) / divisor + 1;
    td_source_print(source, "WORD(%u), ", td_source_word(source, (uint32_t)multiplier));
    td_source_print(source, "WORD(%u)", td_source_word(source, shift));
}

void td_source_divisor(td_source *source, const char *name, int64_t value) {
    td_source_int(source, name, value);
    td_source_print(source, "#define over_%s(n) quotient(n, ", name);
    print_reciprocal(source, value);
    td_source_print(source, ")\n");
}

static uint32_t bind(td_source *source, td_binding wanted) {
    for (uint32_t i = 0; source->share_bindings && i < source->binding_count; i++) {
        td_binding *binding = &source->bindings[i];
        if (binding->slot == wanted.slot && binding->dtype == wanted.dtype &&
            binding->lanes == wanted.lanes && binding->texels == wanted.texels) {
            binding->written |= wanted.written;
            return i;
        }
    }
    if (source->binding_count >=
        TD_MIN(source->driver->device.max_buffers, TD_MAX_KERNEL_BUFFERS)) {
        td_source_decline(source, "the kernel needs more buffers than the device can bind");
        return 0;
    }
    source->bindings[source->binding_count] = wanted;
    return source->binding_count++;
}

static unsigned storage_feature(td_dtype dtype) {
    size_t size = td_dtype_size(dtype);
    return size == 1 ? TD_FEATURE_INT8 : size == 2 ? TD_FEATURE_INT16 : 0;
}

/* The device cannot address elements this small, so they are parts of 32-bit words. */
static bool within_words(const td_source *source, td_dtype dtype) {
    return storage_feature(dtype) & ~source->driver->features;
}

void td_source_buffer(td_source *source, const char *name, uint32_t slot, td_dtype dtype,
                      bool written) {
    td_source_type(source, dtype);
    if (!types[dtype].value)
        return;
    uint32_t index = bind(source, (td_binding){slot, dtype, 1, written});
    int bits = 8 * (int)td_dtype_size(dtype);
    td_source_print(source, "#define buffer_%s b%u\n#define load_%s(at) load_past_%s(0, at)\n",
                    name, index, name, name);
    td_source_print(source, "#define load_past_%s(start, at) %s(", name, types[dtype].load);
    if (within_words(source, dtype)) {
        td_source_print(source, "load_part(b%u, (start) + (at), %d))\n", index, bits);
        if (written)
            td_source_print(source,
                            "#define store_%s(at, value) store_part(b%u, at, %d, %s(value))\n",
                            name, index, bits, types[dtype].store);
        return;
    }
    source->features |= storage_feature(dtype);
    td_source_print(source, "%s(PAST(b%u, start, at)))\n", bits < 32 ? "uint" : "", index);
    if (written)
        td_source_print(source, "#define store_%s(at, value) b%u[at] = %s(%s(value))\n", name,
                        index, types[dtype].stored, types[dtype].store);
}

void td_source_vectors(td_source *source, const char *name, uint32_t slot, td_dtype dtype,
                       int lanes, bool paired) {
    /* What a load costs on lavapipe depends on how many numbers it has, not on their size. */
    if (paired && dtype == TD_FLOAT32 && !td_source_is_opencl(source) &&
        source->driver->features & TD_FEATURE_INT64) {
        source->features |= TD_FEATURE_INT64;
        td_source_print(
            source,
            "#define load_%s(start, at) half_of_longs(b%u[(start) / 2 + (at) / 2], (at) %% 2)\n",
            name, bind(source, (td_binding){slot, TD_UINT64, lanes, false}));
        return;
    }
    td_source_print(source, "#define load_%s(start, at) PAST(b%u, start, at)\n", name,
                    bind(source, (td_binding){slot, dtype, lanes, false}));
}

void td_source_texels(td_source *source, const char *name, uint32_t slot) {
    td_source_print(source, "#define load_%s(start, at) texelFetch(b%u, (start) + (at))\n", name,
                    bind(source, (td_binding){slot, TD_FLOAT32, 4, .texels = true}));
}

static void print_strides(td_source *source, const td_view *views, int count, int axis) {
    for (int i = 0; i < count; i++)
        td_source_print(source, " at[%d] += here_ * INT(%u);", i,
                        add_int(source, axis < 0 ? 0 : views[i].strides[axis]));
}

void td_source_walk(td_source *source, const char *name, const td_view *views, int count,
                    int rank) {
    td_view merged[TD_MAX_WALK_VIEWS] = {0};
    int64_t elements = td_view_count(&views[0]);
    check_position(source, elements);
    for (int i = 0; i < count && elements > 0; i++) {
        int64_t lowest, highest;
        td_view_extent(&views[i], &lowest, &highest);
        check_position(source, lowest);
        check_position(source, highest);
        merged[i] = views[i];
    }
    td_view_coalesce(merged, count);
    td_source_print(source, "#define locate_%s(index, at) { int rest_ = index, here_;", name);
    for (int i = 0; i < count; i++)
        td_source_print(source, " at[%d] = INT(%u);", i, add_int(source, merged[i].offset));
    int axis = merged[0].rank - 1;
    for (int left = TD_MAX(rank, merged[0].rank); left > 1; left--, axis--) {
        int64_t size = axis < 0 ? 1 : merged[0].shape[axis];
        td_source_print(source, " \\\n here_ = rest_; rest_ = quotient(rest_, ");
        print_reciprocal(source, size);
        td_source_print(source, "); here_ -= rest_ * INT(%u);", add_int(source, size));
        print_strides(source, merged, count, axis);
    }
    td_source_print(source, " \\\n here_ = rest_;");
    print_strides(source, merged, count, axis);
    td_source_print(source, " }\n");
}

/* Appends `text` with `type` in place of each $. */
static void instantiate(const char *text, size_t size, td_bytes type, td_text *out) {
    for (const char *mark; (mark = memchr(text, '$', size));) {
        td_text_append(out, text, mark - text);
        td_text_append(out, type.data, type.size);
        size -= mark + 1 - text;
        text = mark + 1;
    }
    td_text_append(out, text, size);
}

static bool mentions(const td_text *text, const char *name) {
    if (!text->data)
        return false;
    for (const char *at = text->data; (at = strstr(at, name)); at++)
        if ((at == text->data || (!isalnum((unsigned char)at[-1]) && at[-1] != '_')) &&
            at[strlen(name)] == '(')
            return true;
    return false;
}

/* A helper starts with the line "//: name", or "//: name_$ type type..." for one that serves
 * several types. Puts it in front of `text` for each of its names that is called there. */
static void prepend_helper(const char *start, const char *end, td_text *text) {
    const char *name = start + strlen("//: "), *body = strchr(name, '\n');
    size_t stem = strcspn(name, "$ \n");
    const char *type = name + strcspn(name, " \n");
    do {
        type += *type == ' ';
        size_t size = strcspn(type, " \n");
        char called[64];
        snprintf(called, sizeof called, "%.*s%.*s", (int)stem, name, (int)size, type);
        if (mentions(text, called)) {
            td_text joined = {.failed = text->failed};
            instantiate(body, end - body, (td_bytes){(const uint8_t *)type, size}, &joined);
            td_text_append(&joined, text->data, text->size);
            td_text_free(text);
            *text = joined;
        }
        type += size;
    } while (*type == ' ');
}

/* Helpers call only earlier ones, so one pass from the last finds all that are needed. */
static void prepend_helpers(const char *library, td_text *text) {
    const char *end = library + strlen(library);
    for (const char *at = end - 1; at > library; at--)
        if (at[-1] == '\n' && strncmp(at, "//: ", 4) == 0) {
            prepend_helper(at, end, text);
            end = at;
        }
}

static void print_bindings(const td_source *source, td_text *out) {
    bool opencl = td_source_is_opencl(source);
    if (opencl)
        td_text_print(out, "#define BUFFERS");
    for (uint32_t i = 0; i < source->binding_count; i++) {
        const td_binding *binding = &source->bindings[i];
        char type[16];
        snprintf(type, sizeof type, binding->lanes > 1 ? "%s%d" : "%s%.0d",
                 within_words(source, binding->dtype) ? "uint" : types[binding->dtype].stored,
                 binding->lanes > 1 ? binding->lanes : 0);
        if (opencl)
            td_text_print(out, " global %s%s *b%u,", binding->written ? "" : "const ", type, i);
        else if (binding->texels)
            td_text_print(out, "layout(binding = %u) uniform textureBuffer b%u;\n", i + 1, i);
        else
            td_text_print(out, "layout(std430, binding = %u) %sbuffer B%u { %s b%u[]; };\n", i + 1,
                          !binding->written  ? "readonly "
                          : source->coherent ? "coherent "
                                             : "",
                          i, type, i);
    }
    td_text_print(out, "\n");
}

void td_source_finish(const td_source *source, const char *body, td_text *out) {
    bool opencl = td_source_is_opencl(source);
    td_text rest = {.failed = source->definitions.failed};
    td_text_append(&rest, source->definitions.data, source->definitions.size);
    td_text_append(&rest, body, strlen(body));
    if (!opencl)
        prepend_helpers(td_text_glsl_math, &rest);
    prepend_helpers(td_text_helpers, &rest);

    td_text_print(out, "%s#define OPENCL %d\n#define FEATURES %u\n#define PARAMETER_WORDS %u\n",
                  opencl ? "" : "#version 450\n", opencl, source->features,
                  TD_MAX(source->parameter_count, 1));
    for (int axis = 0; axis < 3; axis++)
        td_text_print(out, "#define GROUP_%c %u\n", 'X' + axis,
                      TD_MAX(source->group_size[axis], 1));
    td_text_print(out, "%s", opencl ? td_text_opencl : td_text_glsl);
    print_bindings(source, out);
    td_text_append(out, rest.data, rest.size);
    out->failed |= rest.failed;
    td_text_free(&rest);
}

/* Indexes SPIR-V, checks it against the device, since drivers do not, and adds the NaN mode. */
#include "kernels/driver/vulkan/spirv.h"

#include "kernels/driver/child/arguments.h"

#include <math.h>
#include <string.h>

static const char *entry_name(const uint32_t *at) {
    return (const char *)&at[3];
}

static bool is_compute_entry(const uint32_t *at) {
    return td_spirv_opcode(at) == OP_ENTRY_POINT && at[1] == MODEL_COMPUTE;
}

static td_status find_entry(td_spirv *module, const char *name, td_error *error) {
    size_t entries = 0, matches = 0;
    for (const uint32_t *at = module->first; at < module->functions; at += td_spirv_length(at)) {
        entries += td_spirv_opcode(at) == OP_ENTRY_POINT;
        if (is_compute_entry(at) && (!*name || !strcmp(name, entry_name(at)))) {
            module->entry = at;
            matches++;
        }
    }
    if (matches == 1)
        return entries > 1 ? td_spirv_find_used(module, error) : TD_OK;
    if (!matches && !*name)
        return td_fail(error, TD_COMPILE_ERROR, "the module has no compute shader");
    if (matches)
        td_error_set(error, TD_COMPILE_ERROR, TD_FAULT_NONE,
                     "name one of the kernels as the entry:");
    else
        td_error_set(error, TD_COMPILE_ERROR, TD_FAULT_NONE,
                     "the source has no kernel named %s; it has:", name);
    for (const uint32_t *at = module->first; at < module->functions; at += td_spirv_length(at))
        if (is_compute_entry(at))
            td_error_append(error, " %s", entry_name(at));
    return TD_COMPILE_ERROR;
}

td_status td_spirv_open(td_text *code, const char *entry, td_spirv *out, td_error *error) {
    uint32_t *words = (uint32_t *)code->data, *at = words + HEADER_WORDS;
    *out = (td_spirv){.words = words, .first = at, .end = words + code->size / 4};
    out->definitions = td_new(uint32_t *, words[HEADER_BOUND]);
    if (!out->definitions)
        return td_out_of_memory(error);
    for (; at < out->end && td_spirv_opcode(at) != OP_FUNCTION; at += td_spirv_length(at)) {
        uint32_t opcode = td_spirv_opcode(at);
        if (opcode == OP_DECORATION_GROUP)
            return td_fail(error, TD_UNSUPPORTED,
                           "the module has decoration groups: remove them with spirv-opt "
                           "--flatten-decorations");
        if (opcode >= OP_TYPE_VOID && opcode <= OP_TYPE_FUNCTION)
            out->definitions[at[1]] = at;
        if ((opcode >= OP_CONSTANT_TRUE && opcode <= OP_SPEC_CONSTANT_OP) || opcode == OP_VARIABLE)
            out->definitions[at[2]] = at;
    }
    out->functions = at;
    return find_entry(out, entry, error);
}

void td_spirv_close(td_spirv *module) {
    td_free(module->definitions);
    td_free(module->used);
}

uint32_t *td_spirv_decoration(const td_spirv *module, uint32_t id, uint32_t member, uint32_t kind) {
    for (uint32_t *at = module->first; at < module->functions; at += td_spirv_length(at)) {
        uint32_t opcode = td_spirv_opcode(at);
        if (opcode == OP_DECORATE && member == TD_NO_MEMBER && at[1] == id && at[2] == kind)
            return &at[3];
        if (opcode == OP_MEMBER_DECORATE && at[1] == id && at[2] == member && at[3] == kind)
            return &at[4];
    }
    return NULL;
}

uint32_t td_spirv_operand(const td_spirv *module, uint32_t id, uint32_t member, uint32_t kind) {
    const uint32_t *operand = td_spirv_decoration(module, id, member, kind);
    return operand ? *operand : 0;
}

static bool is_composite(const uint32_t *at) {
    return at && (td_spirv_opcode(at) == OP_CONSTANT_COMPOSITE ||
                  td_spirv_opcode(at) == OP_SPEC_CONSTANT_COMPOSITE);
}

/* The operations that the sizes of arrays are usually made of. */
static uint32_t evaluate(const td_spirv *module, const uint32_t *at) {
    if (td_spirv_length(at) != 6)
        return 0;
    if (at[3] == OP_COMPOSITE_EXTRACT) {
        const uint32_t *whole = module->definitions[at[4]];
        bool inside = is_composite(whole) && at[5] < td_spirv_length(whole) - 3;
        return inside ? td_spirv_value(module, whole[3 + at[5]]) : 0;
    }
    if (at[3] < OP_ADD)
        return 0;
    uint32_t a = td_spirv_value(module, at[4]), b = td_spirv_value(module, at[5]);
    switch (at[3]) {
    case OP_ADD: return a + b;
    case OP_SUBTRACT: return a - b;
    case OP_MULTIPLY: return a * b;
    case OP_UNSIGNED_DIVIDE:
    case OP_SIGNED_DIVIDE: return b ? a / b : 0;
    case OP_SHIFT_RIGHT:
    case OP_SHIFT_RIGHT_SIGNED: return a >> b % 32;
    case OP_SHIFT_LEFT: return a << b % 32;
    default: return 0;
    }
}

uint32_t td_spirv_value(const td_spirv *module, uint32_t id) {
    const uint32_t *at = id < module->words[HEADER_BOUND] ? module->definitions[id] : NULL;
    switch (at ? td_spirv_opcode(at) : 0) {
    case OP_CONSTANT:
    case OP_SPEC_CONSTANT: return at[3];
    case OP_SPEC_CONSTANT_OP: return evaluate(module, at);
    default: return 0;
    }
}

bool td_spirv_is_variable(const td_spirv *module, const uint32_t *at) {
    return td_spirv_opcode(at) == OP_VARIABLE && (!module->used || module->used[at[2]]);
}

const uint32_t *td_spirv_pointee(const td_spirv *module, const uint32_t *variable) {
    return module->definitions[module->definitions[variable[1]][3]];
}

/* A constant that is decorated as the group size overrides the execution mode. */
void td_spirv_group(const td_spirv *module, uint64_t size[3], uint32_t constants[3]) {
    const uint32_t *literals = NULL, *ids = NULL;
    for (const uint32_t *at = module->first; at < module->functions; at += td_spirv_length(at)) {
        uint32_t opcode = td_spirv_opcode(at);
        if (opcode == OP_EXECUTION_MODE && at[1] == module->entry[2] && at[2] == MODE_LOCAL_SIZE)
            literals = &at[3];
        if (opcode == OP_EXECUTION_MODE_ID && at[1] == module->entry[2] &&
            at[2] == MODE_LOCAL_SIZE_ID)
            ids = &at[3];
        if (opcode == OP_DECORATE && at[2] == DECORATION_BUILT_IN && at[3] == BUILT_IN_GROUP_SIZE &&
            is_composite(module->definitions[at[1]]) &&
            td_spirv_length(module->definitions[at[1]]) == 6)
            ids = &module->definitions[at[1]][3];
    }
    for (int axis = 0; axis < 3; axis++) {
        constants[axis] = ids ? ids[axis] : 0;
        size[axis] = ids ? td_spirv_value(module, ids[axis]) : literals ? literals[axis] : 0;
    }
}

typedef struct extent {
    double bytes, alignment; /* a double holds any size without overflowing */
} extent;

static double align(double bytes, double alignment) {
    return ceil(bytes / alignment) * alignment;
}

/* The limit on shared memory counts padding as a storage buffer has it. */
static extent measure(const td_spirv *module, const uint32_t *type) {
    extent whole = {0, 1}, part;
    switch (type ? td_spirv_opcode(type) : 0) {
    case OP_TYPE_INT:
    case OP_TYPE_FLOAT: return (extent){type[2] / 8.0, type[2] / 8.0};
    case OP_TYPE_VECTOR:
        part = measure(module, module->definitions[type[2]]);
        return (extent){part.bytes * type[3], part.bytes * (type[3] == 3 ? 4 : type[3])};
    case OP_TYPE_MATRIX:
    case OP_TYPE_ARRAY:
        part = measure(module, module->definitions[type[2]]);
        part.bytes = align(part.bytes, part.alignment);
        part.bytes *=
            td_spirv_opcode(type) == OP_TYPE_ARRAY ? td_spirv_value(module, type[3]) : type[3];
        return part;
    case OP_TYPE_STRUCT:
        for (uint32_t i = 2; i < td_spirv_length(type); i++) {
            part = measure(module, module->definitions[type[i]]);
            whole.bytes = align(whole.bytes, part.alignment) + part.bytes;
            whole.alignment = TD_MAX(whole.alignment, part.alignment);
        }
        return whole;
    default: return (extent){4, 4};
    }
}

td_status td_spirv_check_capabilities(const td_spirv *module, td_error *error) {
    for (const uint32_t *at = module->first; td_spirv_opcode(at) == OP_CAPABILITY; at += 2)
        TD_TRY(td_vulkan_check_capability(at[1], error));
    return TD_OK;
}

td_status td_spirv_check_shared_memory(const td_spirv *module, td_error *error) {
    double shared = 0;
    for (const uint32_t *at = module->first; at < module->functions; at += td_spirv_length(at)) {
        if (td_spirv_is_variable(module, at) && at[3] == CLASS_SHARED) {
            extent variable = measure(module, td_spirv_pointee(module, at));
            shared = align(shared, variable.alignment) + variable.bytes;
        }
    }
    return td_shared_memory_check(td_vulkan.info, shared, error);
}

static bool fits_layout(const td_spirv *module, const uint32_t *variable,
                        const td_kernel_shape *shape) {
    uint32_t storage = variable[3];
    if (storage != CLASS_UNIFORM && storage != CLASS_STORAGE && storage != CLASS_OPAQUE)
        return storage != CLASS_PUSH;
    uint32_t binding = td_spirv_operand(module, variable[2], TD_NO_MEMBER, DECORATION_BINDING);
    VkDescriptorType type = storage == CLASS_UNIFORM   ? VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER
                            : storage == CLASS_STORAGE ? VK_DESCRIPTOR_TYPE_STORAGE_BUFFER
                                                       : VK_DESCRIPTOR_TYPE_UNIFORM_TEXEL_BUFFER;
    return !td_spirv_operand(module, variable[2], TD_NO_MEMBER, DECORATION_SET) &&
           binding <= shape->buffer_count && type == td_vulkan_binding_type(shape, binding);
}

td_status td_spirv_check_shape(const td_spirv *module, const td_kernel_shape *shape,
                               td_error *error) {
    uint64_t group[3];
    uint32_t constants[3];
    td_spirv_group(module, group, constants);
    for (int axis = 0; axis < 3; axis++)
        if (group[axis] != shape->group_size[axis])
            return td_fail(error, TD_COMPILE_ERROR, "the source states another group size");
    for (const uint32_t *at = module->first; at < module->functions; at += td_spirv_length(at))
        if (td_spirv_is_variable(module, at) && !fits_layout(module, at, shape))
            return td_fail(error, TD_COMPILE_ERROR,
                           "a kernel may use only set 0, with its parameters at binding 0 and its "
                           "%u buffers after them",
                           shape->buffer_count);
    return TD_OK;
}

static void add_mode(td_text *out, uint32_t entry, uint32_t bits) {
    uint32_t mode[] = {4 << 16 | OP_EXECUTION_MODE, entry, MODE_KEEP_NAN, bits};
    td_text_append(out, mode, sizeof mode);
}

td_status td_spirv_keep_nan(const td_spirv *module, td_text *out, td_error *error) {
    static const struct {
        uint32_t capability[2], extension;
        char name[24];
    } declarations = {{2 << 16 | OP_CAPABILITY, CAPABILITY_KEEP_NAN},
                      7 << 16 | OP_EXTENSION,
                      "SPV_KHR_float_controls"};
    unsigned features = td_vulkan.info->features;
    bool wanted = features & TD_FEATURE_NAN, declared = false;
    td_text_append(out, module->words, HEADER_WORDS * sizeof(uint32_t));
    for (const uint32_t *at = module->first; at < module->end; at += td_spirv_length(at)) {
        /* Capabilities come first in a module, and extensions next. */
        if (wanted && !declared && td_spirv_opcode(at) != OP_CAPABILITY) {
            td_text_append(out, &declarations, sizeof declarations);
            declared = true;
        }
        if (wanted && td_spirv_opcode(at) == OP_EXECUTION_MODE && at[2] == MODE_LOCAL_SIZE) {
            add_mode(out, at[1], 32);
            if (td_vulkan.offer.floats.shaderSignedZeroInfNanPreserveFloat64 &&
                (features & TD_FEATURE_FLOAT64))
                add_mode(out, at[1], 64);
        }
        td_text_append(out, at, td_spirv_length(at) * sizeof *at);
    }
    return td_text_check(out, error);
}

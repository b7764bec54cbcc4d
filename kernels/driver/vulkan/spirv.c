/* Checks SPIR-V against the device, since drivers do not, and adds the floating-point mode. */
#include "kernels/driver/vulkan/vulkan.h"

#include <string.h>

/* Numbers from the SPIR-V specification. */
enum { HEADER_WORDS = 5, HEADER_BOUND = 3 };
enum {
    OP_EXTENSION = 10,
    OP_EXECUTION_MODE = 16,
    OP_CAPABILITY = 17,
    OP_TYPE_BOOL = 20,
    OP_TYPE_INT = 21,
    OP_TYPE_FLOAT = 22,
    OP_TYPE_VECTOR = 23,
    OP_TYPE_MATRIX = 24,
    OP_TYPE_ARRAY = 28,
    OP_TYPE_STRUCT = 30,
    OP_TYPE_POINTER = 32,
    OP_CONSTANT = 43,
    OP_SPEC_CONSTANT = 50,
    OP_VARIABLE = 59,
    OP_DECORATE = 71,
};
enum { MODE_LOCAL_SIZE = 17, MODE_KEEP_NAN = 4461, CAPABILITY_KEEP_NAN = 4466 };
enum { DECORATION_BINDING = 33, DECORATION_SET = 34 };
enum { CLASS_OPAQUE = 0, CLASS_UNIFORM = 2, CLASS_SHARED = 4, CLASS_PUSH = 9, CLASS_STORAGE = 12 };

static const struct {
    uint32_t capability;
    unsigned feature;
    const char *name;
} capabilities[] = {
    {1, 0, "shaders"},
    {10, TD_FEATURE_FLOAT64, "64-bit floats"},
    {11, TD_FEATURE_INT64, "64-bit integers"},
    {22, TD_FEATURE_INT16, "16-bit integers"},
    {39, TD_FEATURE_INT8, "8-bit integers"},
    {61, 0, "basic subgroup operations"},
    {4433, TD_FEATURE_INT16, "16-bit storage"},
    {4448, TD_FEATURE_INT8, "8-bit storage"},
};

/* What is known of an id. A double holds any size without overflowing. */
typedef struct fact {
    double number; /* a type's bytes, without padding, or a constant's value */
    uint32_t binding, set;
} fact;

static uint32_t opcode(const uint32_t *at) {
    return *at & 0xffff;
}

static uint32_t length(const uint32_t *at) {
    return *at >> 16;
}

static td_status check_capability(uint32_t capability, td_error *error) {
    for (size_t i = 0; i < TD_COUNT_OF(capabilities); i++) {
        if (capabilities[i].capability != capability)
            continue;
        if (capabilities[i].feature & ~td_vulkan.info->features)
            return td_fail(error, TD_UNSUPPORTED, "the device lacks %s", capabilities[i].name);
        return TD_OK;
    }
    return td_fail(error, TD_UNSUPPORTED, "SPIR-V capability %u is not enabled", capability);
}

static void learn(const uint32_t *at, fact *facts) {
    switch (opcode(at)) {
    case OP_TYPE_BOOL: facts[at[1]].number = 4; break;
    case OP_TYPE_INT:
    case OP_TYPE_FLOAT: facts[at[1]].number = at[2] / 8.0; break;
    case OP_TYPE_VECTOR:
    case OP_TYPE_MATRIX: facts[at[1]].number = facts[at[2]].number * at[3]; break;
    case OP_TYPE_ARRAY: facts[at[1]].number = facts[at[2]].number * facts[at[3]].number; break;
    case OP_TYPE_POINTER: facts[at[1]].number = facts[at[3]].number; break;
    case OP_CONSTANT:
    case OP_SPEC_CONSTANT: facts[at[2]].number = at[3]; break;
    case OP_TYPE_STRUCT:
        for (uint32_t i = 2; i < length(at); i++)
            facts[at[1]].number += facts[at[i]].number;
        break;
    case OP_DECORATE:
        if (at[2] == DECORATION_BINDING)
            facts[at[1]].binding = at[3];
        if (at[2] == DECORATION_SET)
            facts[at[1]].set = at[3];
        break;
    default: break;
    }
}

static bool fits_layout(uint32_t storage, const fact *variable, const td_kernel_shape *shape) {
    if (storage == CLASS_UNIFORM)
        return !variable->set && !variable->binding;
    if (storage == CLASS_STORAGE)
        return !variable->set && variable->binding && variable->binding <= shape->buffer_count;
    return storage != CLASS_OPAQUE && storage != CLASS_PUSH;
}

static td_status check_instructions(const uint32_t *at, const uint32_t *end, fact *facts,
                                    const td_kernel_shape *shape, td_error *error) {
    double shared = 0;
    for (; at < end; at += length(at)) {
        learn(at, facts);
        if (opcode(at) == OP_CAPABILITY)
            TD_TRY(check_capability(at[1], error));
        if (opcode(at) == OP_EXECUTION_MODE && at[2] == MODE_LOCAL_SIZE &&
            memcmp(&at[3], shape->group_size, sizeof shape->group_size) != 0)
            return td_fail(error, TD_COMPILE_ERROR, "the source states another group size");
        if (opcode(at) == OP_VARIABLE && !fits_layout(at[3], &facts[at[2]], shape))
            return td_fail(error, TD_COMPILE_ERROR,
                           "a kernel may use only set 0, with its parameters at binding 0 and its "
                           "%u buffers after them",
                           shape->buffer_count);
        if (opcode(at) == OP_VARIABLE && at[3] == CLASS_SHARED)
            shared += facts[at[1]].number;
    }
    if (shared > td_vulkan.info->shared_bytes)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "%.0f bytes of shared memory are over the device's limit of %u", shared,
                       td_vulkan.info->shared_bytes);
    return TD_OK;
}

td_status td_spirv_check(td_bytes module, const td_kernel_shape *shape, td_error *error) {
    const uint32_t *words = (const uint32_t *)module.data;
    fact *facts = td_new(fact, words[HEADER_BOUND]);
    if (!facts)
        return td_out_of_memory(error);
    td_status status =
        check_instructions(words + HEADER_WORDS, words + module.size / 4, facts, shape, error);
    td_free(facts);
    return status;
}

static void add_mode(td_text *out, uint32_t entry, uint32_t bits) {
    uint32_t mode[] = {4 << 16 | OP_EXECUTION_MODE, entry, MODE_KEEP_NAN, bits};
    td_text_append(out, mode, sizeof mode);
}

td_status td_spirv_keep_nan(td_bytes module, td_text *out, td_error *error) {
    static const struct {
        uint32_t capability[2], extension;
        char name[24];
    } declarations = {{2 << 16 | OP_CAPABILITY, CAPABILITY_KEEP_NAN},
                      7 << 16 | OP_EXTENSION,
                      "SPV_KHR_float_controls"};
    unsigned features = td_vulkan.info->features;
    bool wanted = features & TD_FEATURE_NAN, declared = false;
    const uint32_t *at = (const uint32_t *)module.data, *end = at + module.size / 4;
    td_text_append(out, at, HEADER_WORDS * sizeof *at);
    for (at += HEADER_WORDS; at < end; at += length(at)) {
        /* Capabilities come first in a module, and extensions next. */
        if (wanted && !declared && opcode(at) != OP_CAPABILITY) {
            td_text_append(out, &declarations, sizeof declarations);
            declared = true;
        }
        if (wanted && opcode(at) == OP_EXECUTION_MODE && at[2] == MODE_LOCAL_SIZE) {
            add_mode(out, at[1], 32);
            if (td_vulkan.keeps_nan64 && (features & TD_FEATURE_FLOAT64))
                add_mode(out, at[1], 64);
        }
        td_text_append(out, at, length(at) * sizeof *at);
    }
    return td_text_check(out, error);
}

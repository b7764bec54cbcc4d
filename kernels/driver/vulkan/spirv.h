/* Reading and changing SPIR-V modules that are known to be valid. */
#ifndef TD_VULKAN_SPIRV_H
#define TD_VULKAN_SPIRV_H

#include "kernels/driver/vulkan/vulkan.h"

/* Numbers from the SPIR-V specification. */
enum { SPIRV_MAGIC = 0x07230203, SPIRV_1_3 = 0x10300, SPIRV_1_4 = 0x10400 };
enum { HEADER_VERSION = 1, HEADER_BOUND = 3, HEADER_WORDS = 5 };
enum {
    OP_NAME = 5,
    OP_MEMBER_NAME = 6,
    OP_EXTENSION = 10,
    OP_ENTRY_POINT = 15,
    OP_EXECUTION_MODE = 16,
    OP_CAPABILITY = 17,
    OP_TYPE_VOID = 19,
    OP_TYPE_BOOL = 20,
    OP_TYPE_INT = 21,
    OP_TYPE_FLOAT = 22,
    OP_TYPE_VECTOR = 23,
    OP_TYPE_MATRIX = 24,
    OP_TYPE_ARRAY = 28,
    OP_TYPE_RUNTIME_ARRAY = 29,
    OP_TYPE_STRUCT = 30,
    OP_TYPE_POINTER = 32,
    OP_TYPE_FUNCTION = 33,
    OP_CONSTANT_TRUE = 41,
    OP_CONSTANT = 43,
    OP_CONSTANT_COMPOSITE = 44,
    OP_SPEC_CONSTANT_TRUE = 48,
    OP_SPEC_CONSTANT_FALSE = 49,
    OP_SPEC_CONSTANT = 50,
    OP_SPEC_CONSTANT_COMPOSITE = 51,
    OP_SPEC_CONSTANT_OP = 52,
    OP_FUNCTION = 54,
    OP_FUNCTION_END = 56,
    OP_FUNCTION_CALL = 57,
    OP_VARIABLE = 59,
    OP_LOAD = 61,
    OP_STORE = 62,
    OP_ACCESS_CHAIN = 65,
    OP_DECORATE = 71,
    OP_MEMBER_DECORATE = 72,
    OP_DECORATION_GROUP = 73,
    OP_COMPOSITE_EXTRACT = 81,
    OP_ADD = 128,
    OP_SUBTRACT = 130,
    OP_MULTIPLY = 132,
    OP_UNSIGNED_DIVIDE = 134,
    OP_SIGNED_DIVIDE = 135,
    OP_LOGICAL_AND = 167,
    OP_NOT_EQUAL = 171,
    OP_UNSIGNED_LESS = 176,
    OP_SHIFT_RIGHT = 194,
    OP_SHIFT_RIGHT_SIGNED = 195,
    OP_SHIFT_LEFT = 196,
    OP_CONTROL_BARRIER = 224,
    OP_PHI = 245,
    OP_LOOP_MERGE = 246,
    OP_SELECTION_MERGE = 247,
    OP_LABEL = 248,
    OP_BRANCH = 249,
    OP_BRANCH_CONDITIONAL = 250,
    OP_RETURN = 253,
    OP_EXECUTION_MODE_ID = 331,
};
enum { MODEL_COMPUTE = 5 };
enum { MODE_LOCAL_SIZE = 17, MODE_LOCAL_SIZE_ID = 38, MODE_KEEP_NAN = 4461 };
enum { CAPABILITY_SUBGROUP = 61, CAPABILITY_SUBGROUP_LAST = 68, CAPABILITY_KEEP_NAN = 4466 };
enum { BUILT_IN_GROUP_SIZE = 25, BUILT_IN_GLOBAL_ID = 28 };
enum {
    DECORATION_SPEC_ID = 1,
    DECORATION_BLOCK = 2,
    DECORATION_BUFFER_BLOCK = 3,
    DECORATION_ROW_MAJOR = 4,
    DECORATION_ARRAY_STRIDE = 6,
    DECORATION_MATRIX_STRIDE = 7,
    DECORATION_BUILT_IN = 11,
    DECORATION_BINDING = 33,
    DECORATION_SET = 34,
    DECORATION_OFFSET = 35,
};
enum {
    CLASS_OPAQUE = 0,
    CLASS_INPUT = 1,
    CLASS_UNIFORM = 2,
    CLASS_SHARED = 4,
    CLASS_PUSH = 9,
    CLASS_STORAGE = 12,
};

#define TD_NO_MEMBER UINT32_MAX

/* An index over words that someone else owns. An instruction is a pointer to its first word. */
typedef struct td_spirv {
    uint32_t *words, *first, *functions, *end;
    uint32_t **definitions; /* by id, of types, constants and global variables; else NULL */
    const uint32_t *entry;  /* the OpEntryPoint that is to run */
    bool *used;             /* by id, what the entry reaches; NULL if it is the only one */
} td_spirv;

static inline uint32_t td_spirv_opcode(const uint32_t *at) {
    return *at & 0xffff;
}

static inline uint32_t td_spirv_length(const uint32_t *at) {
    return *at >> 16;
}

/* validate.c: the one call that takes any bytes, aligned to 4. Fails with the validator's words. */
TD_MUST_USE td_status td_spirv_validate(td_bytes code, td_error *error);

/* Fills in module->used. */
TD_MUST_USE td_status td_spirv_find_used(td_spirv *module, td_error *error);

/* spirv.c. An empty `entry` means the only one. Call td_spirv_close even after a failure. */
TD_MUST_USE td_status td_spirv_open(td_text *code, const char *entry, td_spirv *out,
                                    td_error *error);
void td_spirv_close(td_spirv *module);

/* Where the decoration's operand is, or would be; NULL if the id or its member does not have it. */
uint32_t *td_spirv_decoration(const td_spirv *module, uint32_t id, uint32_t member, uint32_t kind);

/* The decoration's operand, or 0. */
uint32_t td_spirv_operand(const td_spirv *module, uint32_t id, uint32_t member, uint32_t kind);

/* An integer constant, with specialisation constants at their defaults; 0 if it is too involved. */
uint32_t td_spirv_value(const td_spirv *module, uint32_t id);

/* Whether the instruction declares a global variable that belongs to the entry. */
bool td_spirv_is_variable(const td_spirv *module, const uint32_t *at);

/* The definition of the type that a variable holds. */
const uint32_t *td_spirv_pointee(const td_spirv *module, const uint32_t *variable);

/* The entry's group size, and the id of the constant that gives each axis, or 0. */
void td_spirv_group(const td_spirv *module, uint64_t size[3], uint32_t constants[3]);

/* Each fails if the module needs more than the device has. */
TD_MUST_USE td_status td_spirv_check_capabilities(const td_spirv *module, td_error *error);
TD_MUST_USE td_status td_spirv_check_shared_memory(const td_spirv *module, td_error *error);

/* Fails unless the module is laid out as td_kernel_source says. */
TD_MUST_USE td_status td_spirv_check_shape(const td_spirv *module, const td_kernel_shape *shape,
                                           td_error *error);

/* Appends the module to `out`, asking for NaN, infinity and signed zero where the device can. */
TD_MUST_USE td_status td_spirv_keep_nan(const td_spirv *module, td_text *out, td_error *error);

#endif

/* Reflection: a shader's storage buffers, the numbers in its blocks, and its constants. */
#include "kernels/driver/vulkan/interface.h"

#include <stdlib.h>

#define MAX_MEMBERS 16384
#define BLOCK_ALIGNMENT 16

typedef enum resource_kind { PUSH, STORAGE, UNIFORM, CONSTANT } resource_kind;

typedef struct resource {
    resource_kind kind;
    uint32_t set, binding; /* a constant's SpecId is its binding */
    const uint32_t *definition;
} resource;

typedef struct reflection {
    td_spirv *module;
    td_shader_interface *out;
    td_error *error;
    TD_VECTOR(resource) resources;
    uint64_t block_start, block_bytes; /* of the block that is being laid out */
} reflection;

/* What a struct says of a member, which holds for all the arrays and matrices within it. */
typedef struct member {
    const char *name;
    uint32_t matrix_stride;
    bool row_major;
} member;

static const char *name_of(const td_spirv *module, uint32_t id, uint32_t index,
                           const char *otherwise) {
    for (const uint32_t *at = module->first; at < module->functions; at += td_spirv_length(at)) {
        bool whole = td_spirv_opcode(at) == OP_NAME && index == TD_NO_MEMBER;
        bool part = td_spirv_opcode(at) == OP_MEMBER_NAME && at[2] == index;
        if ((whole || part) && at[1] == id && *(const char *)&at[2 + part])
            return (const char *)&at[2 + part];
    }
    return otherwise;
}

/* The type of all the numbers in `type`, if they have but one. */
static td_dtype dtype_of(const td_spirv *module, const uint32_t *type) {
    switch (type ? td_spirv_opcode(type) : 0) {
    case OP_TYPE_BOOL: return TD_BOOL;
    case OP_TYPE_INT: return (type[3] ? TD_INT8 : TD_UINT8) + __builtin_ctz(type[2] / 8);
    case OP_TYPE_FLOAT: return type[2] == 16 ? TD_FLOAT16 : type[2] == 32 ? TD_FLOAT32 : TD_FLOAT64;
    case OP_TYPE_VECTOR:
    case OP_TYPE_MATRIX:
    case OP_TYPE_ARRAY:
    case OP_TYPE_RUNTIME_ARRAY: return dtype_of(module, module->definitions[type[2]]);
    case OP_TYPE_STRUCT: {
        td_dtype common = TD_ANY_DTYPE;
        for (uint32_t i = 2; i < td_spirv_length(type); i++) {
            td_dtype next = dtype_of(module, module->definitions[type[i]]);
            if (i > 2 && next != common)
                return TD_ANY_DTYPE;
            common = next;
        }
        return common;
    }
    default: return TD_ANY_DTYPE;
    }
}

static td_status add_number(reflection *it, const uint32_t *type, uint64_t offset,
                            const char *name) {
    td_dtype dtype = dtype_of(it->module, type);
    if (dtype == TD_ANY_DTYPE)
        return td_fail(it->error, TD_UNSUPPORTED, "%s is not made of numbers", name);
    it->block_bytes = TD_MAX(it->block_bytes, offset + td_dtype_size(dtype));
    if (it->out->members.count == MAX_MEMBERS ||
        it->block_bytes > TD_MIN(td_vulkan_limits()->maxUniformBufferRange, 1 << 20))
        return td_fail(it->error, TD_LIMIT_EXCEEDED,
                       "%s makes a uniform block too large: put it in a storage buffer", name);
    td_shader_number number = {name, dtype, (uint32_t)(it->block_start + offset)};
    return td_vector_push(&it->out->members, number) ? TD_OK : td_out_of_memory(it->error);
}

/* A matrix's numbers go column by column, as in its constructor, however they are stored. */
static td_status add_matrix(reflection *it, const uint32_t *type, uint64_t offset, member within) {
    const uint32_t *column = it->module->definitions[type[2]];
    uint64_t along = td_dtype_size(dtype_of(it->module, column)), across = within.matrix_stride;
    for (uint32_t j = 0; j < type[3]; j++) {
        for (uint32_t i = 0; i < column[3]; i++) {
            uint64_t at = within.row_major ? i * across + j * along : j * across + i * along;
            TD_TRY(add_number(it, column, offset + at, within.name));
        }
    }
    return TD_OK;
}

static td_status add_members(reflection *it, const uint32_t *type, uint64_t offset, member within) {
    const td_spirv *module = it->module;
    uint32_t opcode = td_spirv_opcode(type);
    if (opcode == OP_TYPE_MATRIX)
        return add_matrix(it, type, offset, within);
    if (opcode == OP_TYPE_VECTOR || opcode == OP_TYPE_ARRAY) {
        bool array = opcode == OP_TYPE_ARRAY;
        uint32_t count = array ? td_spirv_value(module, type[3]) : type[3];
        uint64_t stride =
            array ? td_spirv_operand(module, type[1], TD_NO_MEMBER, DECORATION_ARRAY_STRIDE)
                  : td_dtype_size(dtype_of(module, type));
        for (uint32_t i = 0; i < count; i++)
            TD_TRY(add_members(it, module->definitions[type[2]], offset + i * stride, within));
        return TD_OK;
    }
    if (opcode != OP_TYPE_STRUCT)
        return add_number(it, type, offset, within.name);
    for (uint32_t i = 0; i < td_spirv_length(type) - 2; i++) {
        member next = {name_of(module, type[1], i, "unnamed"),
                       td_spirv_operand(module, type[1], i, DECORATION_MATRIX_STRIDE),
                       td_spirv_decoration(module, type[1], i, DECORATION_ROW_MAJOR) != NULL};
        uint64_t at = offset + td_spirv_operand(module, type[1], i, DECORATION_OFFSET);
        TD_TRY(add_members(it, module->definitions[type[2 + i]], at, next));
    }
    return TD_OK;
}

static td_status add_block(reflection *it, resource_kind kind, const uint32_t *type) {
    td_shader_interface *out = it->out;
    it->block_start = out->image_bytes;
    it->block_bytes = 4;
    TD_TRY(add_members(it, type, 0, (member){"a block"}));
    out->image_bytes += TD_ROUND_UP(it->block_bytes, TD_BINDING_ALIGNMENT);
    if (kind == PUSH) {
        out->push_bytes = TD_ROUND_UP(it->block_bytes, 4);
        return TD_OK;
    }
    td_shader_block block = {it->block_start, TD_ROUND_UP(it->block_bytes, BLOCK_ALIGNMENT)};
    return td_vector_push(&out->blocks, block) ? TD_OK : td_out_of_memory(it->error);
}

static td_status note_variable(reflection *it, const uint32_t *at) {
    const td_spirv *module = it->module;
    uint32_t storage = at[3];
    it->out->cooperates |= storage == CLASS_SHARED;
    if (storage != CLASS_OPAQUE && storage != CLASS_UNIFORM && storage != CLASS_STORAGE &&
        storage != CLASS_PUSH)
        return TD_OK;
    const uint32_t *type = td_spirv_pointee(module, at);
    if (storage == CLASS_OPAQUE || td_spirv_opcode(type) != OP_TYPE_STRUCT)
        return td_fail(it->error, TD_UNSUPPORTED,
                       "%s is an image, a sampler or an array of blocks, but only arrays and "
                       "numbers can be passed",
                       name_of(module, at[2], TD_NO_MEMBER, "a variable"));
    /* Before SPIR-V 1.3, only its type told a storage buffer from a uniform one. */
    bool is_storage = storage == CLASS_STORAGE ||
                      td_spirv_decoration(module, type[1], TD_NO_MEMBER, DECORATION_BUFFER_BLOCK);
    resource found = {storage == CLASS_PUSH ? PUSH
                      : is_storage          ? STORAGE
                                            : UNIFORM,
                      td_spirv_operand(module, at[2], TD_NO_MEMBER, DECORATION_SET),
                      td_spirv_operand(module, at[2], TD_NO_MEMBER, DECORATION_BINDING), at};
    return td_vector_push(&it->resources, found) ? TD_OK : td_out_of_memory(it->error);
}

static td_status find_resources(reflection *it) {
    const td_spirv *module = it->module;
    uint64_t group[3];
    uint32_t axes[3];
    td_spirv_group(module, group, axes);
    for (const uint32_t *at = module->first; at < module->end; at += td_spirv_length(at)) {
        uint32_t opcode = td_spirv_opcode(at);
        it->out->loops |= opcode == OP_LOOP_MERGE;
        it->out->cooperates |= opcode == OP_CONTROL_BARRIER ||
                               (opcode == OP_CAPABILITY && at[1] >= CAPABILITY_SUBGROUP &&
                                at[1] <= CAPABILITY_SUBGROUP_LAST);
        if (at < module->functions && td_spirv_is_variable(module, at))
            TD_TRY(note_variable(it, at));
        if (opcode != OP_DECORATE || at[2] != DECORATION_SPEC_ID)
            continue;
        bool sizes_group = false;
        for (int axis = 0; axis < 3; axis++) {
            const uint32_t *id =
                td_spirv_decoration(module, axes[axis], TD_NO_MEMBER, DECORATION_SPEC_ID);
            sizes_group |= id && *id == at[3];
        }
        resource constant = {CONSTANT, 0, at[3], module->definitions[at[1]]};
        if (!sizes_group && !td_vector_push(&it->resources, constant))
            return td_out_of_memory(it->error);
    }
    return TD_OK;
}

static int compare_bindings(const resource *a, const resource *b) {
    if (a->kind != b->kind)
        return (int)a->kind - (int)b->kind;
    if (a->set != b->set)
        return a->set < b->set ? -1 : 1;
    return (a->binding > b->binding) - (a->binding < b->binding);
}

static int argument_order(const void *left, const void *right) {
    const resource *a = left, *b = right;
    int order = compare_bindings(a, b);
    return order ? order : (a->definition > b->definition) - (a->definition < b->definition);
}

static void redecorate(td_spirv *module, uint32_t id, uint32_t kind, size_t value) {
    uint32_t *operand = td_spirv_decoration(module, id, TD_NO_MEMBER, kind);
    if (operand)
        *operand = (uint32_t)value;
}

/* Storage buffers that share a binding are views of one array. */
static td_status add_resource(reflection *it, const resource *next, bool repeated) {
    td_spirv *module = it->module;
    td_shader_interface *out = it->out;
    const uint32_t *at = next->definition;
    if (next->kind == CONSTANT) {
        td_shader_number constant = {name_of(module, at[2], TD_NO_MEMBER, "a constant"),
                                     dtype_of(module, module->definitions[at[1]]), next->binding};
        return repeated || td_vector_push(&out->constants, constant) ? TD_OK
                                                                     : td_out_of_memory(it->error);
    }
    const uint32_t *type = td_spirv_pointee(module, at);
    if (next->kind != STORAGE) {
        TD_TRY(add_block(it, next->kind, type));
    } else if (repeated) {
        out->buffers.items[out->buffers.count - 1].dtype = TD_ANY_DTYPE;
    } else {
        const char *name = name_of(module, type[1], 0, "unnamed");
        td_shader_buffer buffer = {name_of(module, at[2], TD_NO_MEMBER, name),
                                   dtype_of(module, type)};
        if (!td_vector_push(&out->buffers, buffer))
            return td_out_of_memory(it->error);
    }
    redecorate(module, at[2], DECORATION_SET, 0);
    redecorate(module, at[2], DECORATION_BINDING, out->buffers.count + out->blocks.count - 1);
    return TD_OK;
}

td_status td_shader_reflect(td_spirv *module, td_shader_interface *out, td_error *error) {
    reflection it = {module, out, error};
    td_status status = find_resources(&it);
    const resource *all = it.resources.items;
    if (!status && it.resources.count)
        qsort(it.resources.items, it.resources.count, sizeof *all, argument_order);
    for (size_t i = 0; !status && i < it.resources.count; i++)
        status = add_resource(&it, &all[i], i && !compare_bindings(&all[i - 1], &all[i]));
    td_free(it.resources.items);
    return status;
}

void td_shader_interface_free(td_shader_interface *interface) {
    td_free(interface->buffers.items);
    td_free(interface->blocks.items);
    td_free(interface->members.items);
    td_free(interface->constants.items);
}

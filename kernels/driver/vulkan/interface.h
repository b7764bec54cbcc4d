/* What a user's shader takes, found by reflection. */
#ifndef TD_VULKAN_INTERFACE_H
#define TD_VULKAN_INTERFACE_H

#include "kernels/driver/child/arguments.h"
#include "kernels/driver/vulkan/spirv.h"

/* No device asks for more alignment of a buffer's offset. */
#define TD_BINDING_ALIGNMENT 256

/* Names point into the module. */
typedef struct td_shader_buffer {
    const char *name;
    td_dtype dtype; /* of all its numbers, or TD_ANY_DTYPE */
} td_shader_buffer;

typedef struct td_shader_number {
    const char *name;
    td_dtype dtype;
    uint32_t place; /* a member's offset in the image, or a constant's id */
} td_shader_number;

typedef struct td_shader_block {
    uint32_t offset, size; /* in the image */
} td_shader_block;

/* The image is one run of bytes with the push constants at its start, and each uniform block. */
typedef struct td_shader_interface {
    TD_VECTOR(td_shader_buffer) buffers;   /* bindings 0 and up */
    TD_VECTOR(td_shader_block) blocks;     /* the bindings after those */
    TD_VECTOR(td_shader_number) members;   /* of the push constants, then of the blocks */
    TD_VECTOR(td_shader_number) constants; /* by SpecId, without those of the group size */
    uint32_t push_bytes, image_bytes;
    bool loops;      /* it has any */
    bool cooperates; /* its items depend on the rest of their group */
} td_shader_interface;

/* Fills in a zeroed `out`, and moves the module's bindings to set 0, numbered as above. */
TD_MUST_USE td_status td_shader_reflect(td_spirv *module, td_shader_interface *out,
                                        td_error *error);
void td_shader_interface_free(td_shader_interface *interface);

#endif

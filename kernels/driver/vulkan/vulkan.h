/* What the files of the Vulkan back end share. */
#ifndef TD_VULKAN_VULKAN_H
#define TD_VULKAN_VULKAN_H

#include "kernels/driver/child/backend.h"
#include "runtime/base/text.h"

#include <vulkan/vulkan.h>

typedef struct td_vulkan_state {
    const td_driver_info *info;
    bool always_stage;
    bool keeps_nan64; /* TD_FEATURE_NAN, for float64 */
    VkPhysicalDeviceProperties properties;
    VkPhysicalDeviceMemoryProperties memory;
    uint32_t timestamp_bits; /* 0 if the queue has no timestamps */
    VkDevice device;
    VkQueue queue;
    VkCommandPool command_pool;
    VkFence fence;
    VkQueryPool timestamps;
} td_vulkan_state;

extern td_vulkan_state td_vulkan;

struct td_backend_buffer {
    VkBuffer buffer;
    VkDeviceSize size;
    struct td_vulkan_block *block;
    VkDeviceSize start, end; /* within the block */
    td_backend_buffer *next; /* in the block, by address */
};

struct td_backend_kernel {
    VkDescriptorSetLayout set_layout;
    VkPipelineLayout layout;
    VkPipeline pipeline;
};

/* instance.c */
TD_MUST_USE td_status td_vulkan_check(VkResult result, const char *action, td_error *error);

/* NULL in *out if no driver is installed. The instance lasts as long as the process. */
TD_MUST_USE td_status td_vulkan_instance(VkInstance *out, td_error *error);

/* commands.c: begins a command buffer, making it first if *commands is null. */
TD_MUST_USE td_status td_vulkan_begin(VkCommandBuffer *commands, td_error *error);

/* Ends it with a barrier that shows its writes to all later commands and to the host. */
TD_MUST_USE td_status td_vulkan_end(VkCommandBuffer commands, td_error *error);

/* Submits it and waits. */
TD_MUST_USE td_status td_vulkan_execute(VkCommandBuffer commands, td_error *error);

/* memory.c: frees what is left once every buffer is gone. */
void td_vulkan_free_memory(void);

/* glsl.c: appends SPIR-V to `out`. */
TD_MUST_USE td_status td_glsl_compile(const char *text, td_text *out, td_error *error);
void td_glsl_close(void);

/* spirv.c takes only what glslang made. Fails if the module does not fit the device or `shape`. */
TD_MUST_USE td_status td_spirv_check(td_bytes module, const td_kernel_shape *shape,
                                     td_error *error);

/* Appends the module to `out`, asking for NaN, infinity and signed zero where the device can. */
TD_MUST_USE td_status td_spirv_keep_nan(td_bytes module, td_text *out, td_error *error);

#endif

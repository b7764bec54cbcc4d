/* What the files of the Vulkan back end share. */
#ifndef TD_VULKAN_VULKAN_H
#define TD_VULKAN_VULKAN_H

#include "kernels/driver/child/backend.h"
#include "runtime/base/text.h"

#include <vulkan/vulkan.h>

/* What a physical device offers. The parts for extensions that it lacks stay zero. */
typedef struct td_vulkan_offer {
    VkPhysicalDeviceProperties2 properties;
    VkPhysicalDeviceMaintenance3Properties allocation;
    VkPhysicalDeviceMaintenance4Properties buffers;
    VkPhysicalDeviceSubgroupProperties subgroups;
    VkPhysicalDeviceDriverProperties driver;
    VkPhysicalDeviceFloatControlsProperties floats;
    struct {
        VkPhysicalDeviceFeatures2 core;
        VkPhysicalDevice16BitStorageFeatures storage16;
        VkPhysicalDevice8BitStorageFeatures storage8;
        VkPhysicalDeviceShaderFloat16Int8Features narrow;
        VkPhysicalDeviceVariablePointersFeatures pointers;
        VkPhysicalDeviceShaderAtomicInt64Features atomic64;
        VkPhysicalDeviceShaderAtomicFloatFeaturesEXT atomic_float;
        VkPhysicalDeviceScalarBlockLayoutFeatures scalar_layout;
        VkPhysicalDeviceUniformBufferStandardLayoutFeatures uniform_layout;
        VkPhysicalDeviceVulkanMemoryModelFeatures memory_model;
        VkPhysicalDeviceShaderSubgroupExtendedTypesFeatures subgroup_types;
        VkPhysicalDeviceMaintenance4Features maintenance4;
    } has;
    VkPhysicalDeviceMemoryProperties memory;
    uint32_t queue_family;
    uint32_t timestamp_bits; /* 0 if the queue has no timestamps */
} td_vulkan_offer;

typedef struct td_vulkan_state {
    const td_driver_info *info;
    bool weak;
    td_vulkan_offer offer; /* as far as it is enabled */
    VkDevice device;
    VkQueue queue;
    VkCommandPool command_pool;
    VkFence fence;
    VkQueryPool timestamps;
} td_vulkan_state;

extern td_vulkan_state td_vulkan;

static inline const VkPhysicalDeviceLimits *td_vulkan_limits(void) {
    return &td_vulkan.offer.properties.properties.limits;
}

struct td_backend_buffer {
    VkBuffer buffer;
    VkDeviceSize size;
    VkBufferView texels; /* made when first needed */
    struct td_vulkan_block *block;
    VkDeviceSize start, end; /* within the block */
    td_backend_buffer *next; /* in the block, by address */
};

struct td_backend_kernel {
    VkDescriptorSetLayout set_layout;
    VkPipelineLayout layout;
    VkPipeline pipeline;
};

/* Of a kernel that is not native. */
static inline VkDescriptorType td_vulkan_binding_type(const td_kernel_shape *shape,
                                                      uint32_t binding) {
    if (!binding)
        return VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER;
    return shape->texel_buffers >> (binding - 1) & 1 ? VK_DESCRIPTOR_TYPE_UNIFORM_TEXEL_BUFFER
                                                     : VK_DESCRIPTOR_TYPE_STORAGE_BUFFER;
}

/* instance.c */
TD_MUST_USE td_status td_vulkan_check(VkResult result, const char *action, td_error *error);

/* NULL in *out if no driver is installed. The instance lasts as long as the process. */
TD_MUST_USE td_status td_vulkan_instance(VkInstance *out, td_error *error);

/* features.c: false if the device is of no use to us. */
bool td_vulkan_examine(VkPhysicalDevice device, td_vulkan_offer *out);

/* Makes td_vulkan.device from td_vulkan.offer. */
TD_MUST_USE td_status td_vulkan_create_device(VkPhysicalDevice physical, td_error *error);
TD_MUST_USE td_status td_vulkan_check_capability(uint32_t capability, td_error *error);

/* commands.c: begins a command buffer, making it first if *commands is null. */
TD_MUST_USE td_status td_vulkan_begin(VkCommandBuffer *commands, td_error *error);

/* Ends it with a barrier that shows its writes to all later commands and to the host. */
TD_MUST_USE td_status td_vulkan_end(VkCommandBuffer commands, td_error *error);

/* Submits it and waits. */
TD_MUST_USE td_status td_vulkan_execute(VkCommandBuffer commands, td_error *error);

/* memory.c: frees what is left once every buffer is gone. */
void td_vulkan_free_memory(void);

/* Makes buffer->texels if it is missing. */
TD_MUST_USE td_status td_vulkan_view_texels(td_backend_buffer *buffer, td_error *error);

/* glsl.c: appends SPIR-V to `out`. With `any_api`, takes shaders written for OpenGL too. */
TD_MUST_USE td_status td_glsl_compile(const char *text, bool any_api, td_text *out,
                                      td_error *error);
void td_glsl_close(void);

/* pipeline.c: the same through the disk cache, into an empty `out`. */
TD_MUST_USE td_status td_vulkan_find_spirv(const char *text, bool any_api, td_text *out,
                                           td_error *error);

/* These two leave alone each output that they fail to make. */
TD_MUST_USE td_status td_vulkan_create_layouts(const VkDescriptorSetLayoutBinding *bindings,
                                               uint32_t count, uint32_t push_bytes,
                                               VkDescriptorSetLayout *set_layout,
                                               VkPipelineLayout *layout, td_error *error);
TD_MUST_USE td_status td_vulkan_create_pipeline(td_bytes spirv, const char *entry,
                                                VkPipelineLayout layout, VkPipeline *out,
                                                td_error *error);

#endif

/* Finding, describing and opening Vulkan devices. */
#include "kernels/driver/vulkan/vulkan.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define LLVMPIPE_MAX_ITERATIONS 65535
#define ASSUMED_COMPUTE_UNITS 16 /* Vulkan 1.1 does not tell */

td_vulkan_state td_vulkan;

static unsigned find_features(const td_vulkan_offer *it) {
    const VkPhysicalDeviceFeatures *core = &it->has.core.features;
    bool int8 = it->has.storage8.storageBuffer8BitAccess && it->has.narrow.shaderInt8;
    bool int16 = it->has.storage16.storageBuffer16BitAccess && core->shaderInt16;
    bool atomic64 = core->shaderInt64 && it->has.atomic64.shaderBufferInt64Atomics &&
                    it->has.atomic64.shaderSharedInt64Atomics;
    return (int8 ? TD_FEATURE_INT8 : 0) | (int16 ? TD_FEATURE_INT16 : 0) |
           (core->shaderInt64 ? TD_FEATURE_INT64 : 0) |
           (core->shaderFloat64 ? TD_FEATURE_FLOAT64 : 0) |
           (it->floats.shaderSignedZeroInfNanPreserveFloat32 ? TD_FEATURE_NAN : 0) |
           (it->has.narrow.shaderFloat16 ? TD_FEATURE_FLOAT16 : 0) |
           (atomic64 ? TD_FEATURE_ATOMIC64 : 0);
}

static void describe(const td_vulkan_offer *it, td_candidate *out) {
    const VkPhysicalDeviceProperties *properties = &it->properties.properties;
    const VkPhysicalDeviceLimits *limits = &properties->limits;
    td_driver_info *info = &out->info;
    td_device_info *device = &info->device;
    snprintf(device->name, sizeof device->name, "%s", properties->deviceName);
    if (it->driver.driverID)
        snprintf(device->driver, sizeof device->driver, "%.63s %.191s", it->driver.driverName,
                 it->driver.driverInfo);
    else
        snprintf(device->driver, sizeof device->driver, "version %#x", properties->driverVersion);
    device->software = properties->deviceType == VK_PHYSICAL_DEVICE_TYPE_CPU;
    long processors = sysconf(_SC_NPROCESSORS_ONLN);
    device->compute_units = device->software ? TD_MAX(processors, 1) : ASSUMED_COMPUTE_UNITS;
    for (uint32_t i = 0; i < it->memory.memoryHeapCount; i++)
        if (it->memory.memoryHeaps[i].flags & VK_MEMORY_HEAP_DEVICE_LOCAL_BIT)
            device->memory_bytes = TD_MAX(device->memory_bytes, it->memory.memoryHeaps[i].size);
    device->max_buffer_bytes =
        TD_MIN(limits->maxStorageBufferRange, it->allocation.maxMemoryAllocationSize);
    if (it->buffers.maxBufferSize)
        device->max_buffer_bytes = TD_MIN(device->max_buffer_bytes, it->buffers.maxBufferSize);
    device->max_buffers =
        TD_MIN(limits->maxPerStageDescriptorStorageBuffers, limits->maxDescriptorSetStorageBuffers);
    info->features = find_features(it);
    info->max_group_items = limits->maxComputeWorkGroupInvocations;
    memcpy(info->max_group_size, limits->maxComputeWorkGroupSize, sizeof info->max_group_size);
    memcpy(info->max_groups, limits->maxComputeWorkGroupCount, sizeof info->max_groups);
    info->shared_bytes = limits->maxComputeSharedMemorySize;
    info->vector_width = 1;
    info->max_texels = limits->maxTexelBufferElements;
    if (it->driver.driverID == VK_DRIVER_ID_MESA_LLVMPIPE || strstr(device->name, "llvmpipe"))
        info->max_iterations = LLVMPIPE_MAX_ITERATIONS;
    out->rank = properties->deviceType != VK_PHYSICAL_DEVICE_TYPE_DISCRETE_GPU;
}

td_status td_backend_list(td_candidate *out, size_t *count, td_error *error) {
    *count = 0;
    VkInstance instance;
    TD_TRY(td_vulkan_instance(&instance, error));
    VkPhysicalDevice devices[TD_MAX_DRIVER_DEVICES];
    uint32_t found = TD_MAX_DRIVER_DEVICES;
    /* The loader fails here when none of the installed drivers finds its hardware. */
    if (!instance || vkEnumeratePhysicalDevices(instance, &found, devices) < 0)
        return TD_OK;
    for (uint32_t i = 0; i < found; i++) {
        td_vulkan_offer it;
        if (td_vulkan_examine(devices[i], &it)) {
            describe(&it, &out[*count]);
            out[(*count)++].device = devices[i];
        }
    }
    return TD_OK;
}

td_status td_backend_open(const td_candidate *candidate, bool weak, td_error *error) {
    td_vulkan = (td_vulkan_state){.info = &candidate->info, .weak = weak};
    const td_vulkan_offer *it = &td_vulkan.offer;
    td_vulkan_examine(candidate->device, &td_vulkan.offer);
    TD_TRY(td_vulkan_create_device(candidate->device, error));
    VkDevice device = td_vulkan.device;
    vkGetDeviceQueue(device, it->queue_family, 0, &td_vulkan.queue);
    VkCommandPoolCreateInfo pool = {VK_STRUCTURE_TYPE_COMMAND_POOL_CREATE_INFO,
                                    .flags = VK_COMMAND_POOL_CREATE_RESET_COMMAND_BUFFER_BIT,
                                    .queueFamilyIndex = it->queue_family};
    VkFenceCreateInfo fence = {VK_STRUCTURE_TYPE_FENCE_CREATE_INFO};
    VkQueryPoolCreateInfo queries = {VK_STRUCTURE_TYPE_QUERY_POOL_CREATE_INFO,
                                     .queryType = VK_QUERY_TYPE_TIMESTAMP,
                                     .queryCount = TD_MAX_SUBMISSION_LAUNCHES + 1};
    VkResult result = vkCreateCommandPool(device, &pool, NULL, &td_vulkan.command_pool);
    if (!result)
        result = vkCreateFence(device, &fence, NULL, &td_vulkan.fence);
    if (!result && it->timestamp_bits)
        result = vkCreateQueryPool(device, &queries, NULL, &td_vulkan.timestamps);
    return td_vulkan_check(result, "prepare the device's queue", error);
}

void td_backend_close(void) {
    td_glsl_close();
    td_vulkan_free_memory();
    vkDestroyQueryPool(td_vulkan.device, td_vulkan.timestamps, NULL);
    vkDestroyFence(td_vulkan.device, td_vulkan.fence, NULL);
    vkDestroyCommandPool(td_vulkan.device, td_vulkan.command_pool, NULL);
    vkDestroyDevice(td_vulkan.device, NULL);
}

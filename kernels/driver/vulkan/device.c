/* Finding, describing and opening Vulkan devices. */
#include "kernels/driver/vulkan/vulkan.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define LLVMPIPE_MAX_ITERATIONS 65535
#define ASSUMED_COMPUTE_UNITS 16 /* Vulkan 1.1 does not tell */
#define MAX_QUEUE_FAMILIES 32

td_vulkan_state td_vulkan;

/* What a physical device offers. The parts for extensions that it lacks stay zero. */
typedef struct offer {
    VkPhysicalDeviceProperties2 properties;
    VkPhysicalDeviceMaintenance3Properties allocation;
    VkPhysicalDeviceDriverProperties driver;
    VkPhysicalDeviceFloatControlsProperties floats;
    VkPhysicalDeviceFeatures2 features;
    VkPhysicalDevice16BitStorageFeatures storage16;
    VkPhysicalDevice8BitStorageFeatures storage8;
    VkPhysicalDeviceShaderFloat16Int8Features arithmetic8;
    VkPhysicalDeviceMemoryProperties memory;
    uint32_t queue_family, timestamp_bits;
} offer;

static void chain(void *head, void *addition, VkStructureType type) {
    VkBaseOutStructure link = {type};
    memcpy(&link.pNext, (char *)head + offsetof(VkBaseOutStructure, pNext), sizeof link.pNext);
    memcpy(addition, &link, sizeof link);
    memcpy((char *)head + offsetof(VkBaseOutStructure, pNext), &addition, sizeof addition);
}

static bool has_extension(VkPhysicalDevice device, const char *name) {
    uint32_t count = 0;
    vkEnumerateDeviceExtensionProperties(device, NULL, &count, NULL);
    VkExtensionProperties *all = td_new(VkExtensionProperties, count);
    bool found = false;
    if (all && vkEnumerateDeviceExtensionProperties(device, NULL, &count, all) >= 0)
        for (uint32_t i = 0; i < count; i++)
            found = found || !strcmp(all[i].extensionName, name);
    td_free(all);
    return found;
}

static bool find_queue(VkPhysicalDevice device, offer *out) {
    VkQueueFamilyProperties families[MAX_QUEUE_FAMILIES];
    uint32_t count = MAX_QUEUE_FAMILIES;
    vkGetPhysicalDeviceQueueFamilyProperties(device, &count, families);
    for (uint32_t i = 0; i < count; i++) {
        if (families[i].queueFlags & VK_QUEUE_COMPUTE_BIT) {
            out->queue_family = i;
            out->timestamp_bits = families[i].timestampValidBits;
            return true;
        }
    }
    return false;
}

/* False if the device is of no use to us. */
static bool examine(VkPhysicalDevice device, offer *out) {
    *out = (offer){.properties.sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PROPERTIES_2,
                   .features.sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_FEATURES_2};
    vkGetPhysicalDeviceProperties(device, &out->properties.properties);
    if (out->properties.properties.apiVersion < VK_API_VERSION_1_1 || !find_queue(device, out))
        return false;
    chain(&out->properties, &out->allocation,
          VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_MAINTENANCE_3_PROPERTIES);
    if (has_extension(device, VK_KHR_DRIVER_PROPERTIES_EXTENSION_NAME))
        chain(&out->properties, &out->driver, VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_DRIVER_PROPERTIES);
    if (has_extension(device, VK_KHR_SHADER_FLOAT_CONTROLS_EXTENSION_NAME))
        chain(&out->properties, &out->floats,
              VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_FLOAT_CONTROLS_PROPERTIES);
    chain(&out->features, &out->storage16,
          VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_16BIT_STORAGE_FEATURES);
    if (has_extension(device, VK_KHR_8BIT_STORAGE_EXTENSION_NAME))
        chain(&out->features, &out->storage8,
              VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_8BIT_STORAGE_FEATURES);
    if (has_extension(device, VK_KHR_SHADER_FLOAT16_INT8_EXTENSION_NAME))
        chain(&out->features, &out->arithmetic8,
              VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_SHADER_FLOAT16_INT8_FEATURES);
    vkGetPhysicalDeviceProperties2(device, &out->properties);
    vkGetPhysicalDeviceFeatures2(device, &out->features);
    vkGetPhysicalDeviceMemoryProperties(device, &out->memory);
    return true;
}

static unsigned find_features(const offer *it) {
    const VkPhysicalDeviceFeatures *core = &it->features.features;
    return (it->storage8.storageBuffer8BitAccess && it->arithmetic8.shaderInt8 ? TD_FEATURE_INT8
                                                                               : 0) |
           (it->storage16.storageBuffer16BitAccess && core->shaderInt16 ? TD_FEATURE_INT16 : 0) |
           (core->shaderInt64 ? TD_FEATURE_INT64 : 0) |
           (core->shaderFloat64 ? TD_FEATURE_FLOAT64 : 0) |
           (it->floats.shaderSignedZeroInfNanPreserveFloat32 ? TD_FEATURE_NAN : 0);
}

static void describe(const offer *it, td_candidate *out) {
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
    device->max_buffers =
        TD_MIN(limits->maxPerStageDescriptorStorageBuffers, limits->maxDescriptorSetStorageBuffers);
    info->features = find_features(it);
    info->max_group_items = limits->maxComputeWorkGroupInvocations;
    memcpy(info->max_group_size, limits->maxComputeWorkGroupSize, sizeof info->max_group_size);
    memcpy(info->max_groups, limits->maxComputeWorkGroupCount, sizeof info->max_groups);
    info->shared_bytes = limits->maxComputeSharedMemorySize;
    info->vector_width = 1;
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
        offer it;
        if (examine(devices[i], &it)) {
            describe(&it, &out[*count]);
            out[(*count)++].device = devices[i];
        }
    }
    return TD_OK;
}

static td_status create_device(VkPhysicalDevice physical, const offer *it, td_error *error) {
    unsigned features = td_vulkan.info->features;
    VkPhysicalDeviceFeatures core = {.robustBufferAccess = it->features.features.robustBufferAccess,
                                     .shaderInt16 = (features & TD_FEATURE_INT16) != 0,
                                     .shaderInt64 = (features & TD_FEATURE_INT64) != 0,
                                     .shaderFloat64 = (features & TD_FEATURE_FLOAT64) != 0};
    VkPhysicalDevice16BitStorageFeatures storage16 = {.storageBuffer16BitAccess = VK_TRUE};
    VkPhysicalDevice8BitStorageFeatures storage8 = {.storageBuffer8BitAccess = VK_TRUE};
    VkPhysicalDeviceShaderFloat16Int8Features arithmetic8 = {.shaderInt8 = VK_TRUE};
    VkDeviceQueueCreateInfo queue = {VK_STRUCTURE_TYPE_DEVICE_QUEUE_CREATE_INFO,
                                     .queueFamilyIndex = it->queue_family, .queueCount = 1,
                                     .pQueuePriorities = &(float){1}};
    const char *extensions[4];
    VkDeviceCreateInfo create = {VK_STRUCTURE_TYPE_DEVICE_CREATE_INFO, .queueCreateInfoCount = 1,
                                 .pQueueCreateInfos = &queue, .ppEnabledExtensionNames = extensions,
                                 .pEnabledFeatures = &core};
    if (features & TD_FEATURE_INT16)
        chain(&create, &storage16, it->storage16.sType);
    if (features & TD_FEATURE_INT8) {
        chain(&create, &storage8, it->storage8.sType);
        chain(&create, &arithmetic8, it->arithmetic8.sType);
        extensions[create.enabledExtensionCount++] = VK_KHR_8BIT_STORAGE_EXTENSION_NAME;
        extensions[create.enabledExtensionCount++] = VK_KHR_SHADER_FLOAT16_INT8_EXTENSION_NAME;
    }
    if (features & TD_FEATURE_NAN)
        extensions[create.enabledExtensionCount++] = VK_KHR_SHADER_FLOAT_CONTROLS_EXTENSION_NAME;
    /* The specification requires this one of any device that lists it. */
    if (has_extension(physical, "VK_KHR_portability_subset"))
        extensions[create.enabledExtensionCount++] = "VK_KHR_portability_subset";
    return td_vulkan_check(vkCreateDevice(physical, &create, NULL, &td_vulkan.device),
                           "open the device", error);
}

td_status td_backend_open(const td_candidate *candidate, bool always_stage, td_error *error) {
    offer it;
    examine(candidate->device, &it);
    td_vulkan = (td_vulkan_state){.info = &candidate->info,
                                  .always_stage = always_stage,
                                  .keeps_nan64 = it.floats.shaderSignedZeroInfNanPreserveFloat64,
                                  .properties = it.properties.properties,
                                  .memory = it.memory,
                                  .timestamp_bits = it.timestamp_bits};
    TD_TRY(create_device(candidate->device, &it, error));
    VkDevice device = td_vulkan.device;
    vkGetDeviceQueue(device, it.queue_family, 0, &td_vulkan.queue);
    VkCommandPoolCreateInfo pool = {VK_STRUCTURE_TYPE_COMMAND_POOL_CREATE_INFO,
                                    .flags = VK_COMMAND_POOL_CREATE_RESET_COMMAND_BUFFER_BIT,
                                    .queueFamilyIndex = it.queue_family};
    VkFenceCreateInfo fence = {VK_STRUCTURE_TYPE_FENCE_CREATE_INFO};
    VkQueryPoolCreateInfo queries = {VK_STRUCTURE_TYPE_QUERY_POOL_CREATE_INFO,
                                     .queryType = VK_QUERY_TYPE_TIMESTAMP,
                                     .queryCount = TD_MAX_SUBMISSION_LAUNCHES + 1};
    VkResult result = vkCreateCommandPool(device, &pool, NULL, &td_vulkan.command_pool);
    if (!result)
        result = vkCreateFence(device, &fence, NULL, &td_vulkan.fence);
    if (!result && it.timestamp_bits)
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

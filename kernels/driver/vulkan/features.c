/* What a Vulkan device offers, all of which is turned on, since users' shaders may need any. */
#include "kernels/driver/vulkan/spirv.h"

#include <string.h>

#define MAX_QUEUE_FAMILIES 32
#define AT(member) offsetof(td_vulkan_offer, member)
#define TYPE(name) VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_##name

typedef struct part {
    const char *extension; /* NULL for what Vulkan 1.1 has */
    size_t offset;
    VkStructureType type;
} part;

static const part property_parts[] = {
    {NULL, AT(allocation), TYPE(MAINTENANCE_3_PROPERTIES)},
    {NULL, AT(subgroups), TYPE(SUBGROUP_PROPERTIES)},
    {"VK_KHR_driver_properties", AT(driver), TYPE(DRIVER_PROPERTIES)},
    {"VK_KHR_shader_float_controls", AT(floats), TYPE(FLOAT_CONTROLS_PROPERTIES)},
    {"VK_KHR_maintenance4", AT(buffers), TYPE(MAINTENANCE_4_PROPERTIES)},
};

static const part feature_parts[] = {
    {NULL, AT(has.storage16), TYPE(16BIT_STORAGE_FEATURES)},
    {NULL, AT(has.pointers), TYPE(VARIABLE_POINTERS_FEATURES)},
    {"VK_KHR_8bit_storage", AT(has.storage8), TYPE(8BIT_STORAGE_FEATURES)},
    {"VK_KHR_shader_float16_int8", AT(has.narrow), TYPE(SHADER_FLOAT16_INT8_FEATURES)},
    {"VK_KHR_shader_atomic_int64", AT(has.atomic64), TYPE(SHADER_ATOMIC_INT64_FEATURES)},
    {"VK_EXT_shader_atomic_float", AT(has.atomic_float), TYPE(SHADER_ATOMIC_FLOAT_FEATURES_EXT)},
    {"VK_EXT_scalar_block_layout", AT(has.scalar_layout), TYPE(SCALAR_BLOCK_LAYOUT_FEATURES)},
    {"VK_KHR_uniform_buffer_standard_layout", AT(has.uniform_layout),
     TYPE(UNIFORM_BUFFER_STANDARD_LAYOUT_FEATURES)},
    {"VK_KHR_vulkan_memory_model", AT(has.memory_model), TYPE(VULKAN_MEMORY_MODEL_FEATURES)},
    {"VK_KHR_shader_subgroup_extended_types", AT(has.subgroup_types),
     TYPE(SHADER_SUBGROUP_EXTENDED_TYPES_FEATURES)},
    {"VK_KHR_maintenance4", AT(has.maintenance4), TYPE(MAINTENANCE_4_FEATURES)},
};

/* The specification requires the last of any device that lists it. */
static const char *const plain_extensions[] = {
    "VK_KHR_shader_float_controls", "VK_KHR_shader_non_semantic_info", "VK_KHR_portability_subset"};

/* SPIR-V's capabilities, each with the VkBool32 that allows it. */
static const struct {
    uint32_t number;
    size_t offset;
    const char *name;
} capabilities[] = {
    {9, AT(has.narrow.shaderFloat16), "16-bit floats"},
    {10, AT(has.core.features.shaderFloat64), "64-bit floats"},
    {11, AT(has.core.features.shaderInt64), "64-bit integers"},
    {12, AT(has.atomic64.shaderBufferInt64Atomics), "64-bit atomics"},
    {22, AT(has.core.features.shaderInt16), "16-bit integers"},
    {39, AT(has.narrow.shaderInt8), "8-bit integers"},
    {4433, AT(has.storage16.storageBuffer16BitAccess), "16-bit storage"},
    {4434, AT(has.storage16.uniformAndStorageBuffer16BitAccess), "16-bit uniforms"},
    {4435, AT(has.storage16.storagePushConstant16), "16-bit push constants"},
    {4441, AT(has.pointers.variablePointersStorageBuffer), "variable pointers"},
    {4442, AT(has.pointers.variablePointers), "variable pointers"},
    {4448, AT(has.storage8.storageBuffer8BitAccess), "8-bit storage"},
    {4449, AT(has.storage8.uniformAndStorageBuffer8BitAccess), "8-bit uniforms"},
    {4450, AT(has.storage8.storagePushConstant8), "8-bit push constants"},
    {4464, AT(floats.shaderDenormPreserveFloat32), "a mode that keeps subnormal numbers"},
    {4465, AT(floats.shaderDenormFlushToZeroFloat32), "a mode that flushes subnormal numbers"},
    {4466, AT(floats.shaderSignedZeroInfNanPreserveFloat32), "a mode that keeps NaN"},
    {4467, AT(floats.shaderRoundingModeRTEFloat32), "a mode that rounds to even"},
    {4468, AT(floats.shaderRoundingModeRTZFloat32), "a mode that rounds to zero"},
    {5345, AT(has.memory_model.vulkanMemoryModel), "the Vulkan memory model"},
    {5346, AT(has.memory_model.vulkanMemoryModelDeviceScope), "the Vulkan memory model"},
    {6033, AT(has.atomic_float.shaderBufferFloat32AtomicAdd), "atomic addition of floats"},
    {6034, AT(has.atomic_float.shaderBufferFloat64AtomicAdd), "atomic addition of doubles"},
};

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

/* Links the parts that the device has, and returns the first. */
static void *chain(VkPhysicalDevice device, td_vulkan_offer *offer, const part *parts,
                   size_t count) {
    void *first = NULL;
    for (const part *it = parts; it < parts + count; it++) {
        if (it->extension && !has_extension(device, it->extension))
            continue;
        VkBaseOutStructure link = {it->type, first};
        first = (char *)offer + it->offset;
        memcpy(first, &link, sizeof link);
    }
    return first;
}

static bool find_queue(VkPhysicalDevice device, td_vulkan_offer *out) {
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

bool td_vulkan_examine(VkPhysicalDevice device, td_vulkan_offer *out) {
    *out = (td_vulkan_offer){.properties.sType = TYPE(PROPERTIES_2),
                             .has.core.sType = TYPE(FEATURES_2)};
    vkGetPhysicalDeviceProperties(device, &out->properties.properties);
    if (out->properties.properties.apiVersion < VK_API_VERSION_1_1 || !find_queue(device, out))
        return false;
    out->properties.pNext = chain(device, out, property_parts, TD_COUNT_OF(property_parts));
    out->has.core.pNext = chain(device, out, feature_parts, TD_COUNT_OF(feature_parts));
    vkGetPhysicalDeviceProperties2(device, &out->properties);
    vkGetPhysicalDeviceFeatures2(device, &out->has.core);
    vkGetPhysicalDeviceMemoryProperties(device, &out->memory);
    return true;
}

static void choose_features(td_vulkan_offer *offer) {
    VkPhysicalDeviceFeatures all = offer->has.core.features, *core = &offer->has.core.features;
    *core = (VkPhysicalDeviceFeatures){.shaderInt16 = all.shaderInt16,
                                       .shaderInt64 = all.shaderInt64,
                                       .shaderFloat64 = all.shaderFloat64};
    /* Without its device scope, the memory model would forbid ordinary atomics. */
    if (!offer->has.memory_model.vulkanMemoryModelDeviceScope)
        offer->has.memory_model.vulkanMemoryModel = VK_FALSE;
    if (td_vulkan.weak) {
        memset(&offer->has, 0, sizeof offer->has);
        offer->has.core.sType = TYPE(FEATURES_2);
        offer->subgroups.supportedOperations = VK_SUBGROUP_FEATURE_BASIC_BIT;
    }
    core->robustBufferAccess = all.robustBufferAccess;
}

td_status td_vulkan_create_device(VkPhysicalDevice physical, td_error *error) {
    td_vulkan_offer *offer = &td_vulkan.offer;
    choose_features(offer);
    const char *extensions[TD_COUNT_OF(feature_parts) + TD_COUNT_OF(plain_extensions)];
    uint32_t count = 0;
    for (size_t i = 0; !td_vulkan.weak && i < TD_COUNT_OF(feature_parts); i++)
        if (feature_parts[i].extension && has_extension(physical, feature_parts[i].extension))
            extensions[count++] = feature_parts[i].extension;
    for (size_t i = 0; i < TD_COUNT_OF(plain_extensions); i++)
        if (has_extension(physical, plain_extensions[i]))
            extensions[count++] = plain_extensions[i];
    VkDeviceQueueCreateInfo queue = {VK_STRUCTURE_TYPE_DEVICE_QUEUE_CREATE_INFO,
                                     .queueFamilyIndex = offer->queue_family, .queueCount = 1,
                                     .pQueuePriorities = &(float){1}};
    VkDeviceCreateInfo create = {VK_STRUCTURE_TYPE_DEVICE_CREATE_INFO,
                                 &offer->has.core,
                                 .queueCreateInfoCount = 1,
                                 .pQueueCreateInfos = &queue,
                                 .enabledExtensionCount = count,
                                 .ppEnabledExtensionNames = extensions};
    return td_vulkan_check(vkCreateDevice(physical, &create, NULL, &td_vulkan.device),
                           "open the device", error);
}

td_status td_vulkan_check_capability(uint32_t capability, td_error *error) {
    enum { MATRIX = 0, SHADER = 1, TEXEL_BUFFER = 46 };
    if (capability == MATRIX || capability == SHADER || capability == TEXEL_BUFFER)
        return TD_OK;
    /* These come in the order of Vulkan's bits. */
    if (capability >= CAPABILITY_SUBGROUP && capability <= CAPABILITY_SUBGROUP_LAST) {
        if (td_vulkan.offer.subgroups.supportedOperations >> (capability - CAPABILITY_SUBGROUP) & 1)
            return TD_OK;
        return td_fail(error, TD_UNSUPPORTED, "the device lacks some of these subgroup operations");
    }
    for (size_t i = 0; i < TD_COUNT_OF(capabilities); i++) {
        if (capabilities[i].number != capability)
            continue;
        if (*(const VkBool32 *)((const char *)&td_vulkan.offer + capabilities[i].offset))
            return TD_OK;
        return td_fail(error, TD_UNSUPPORTED, "the device lacks %s", capabilities[i].name);
    }
    return td_fail(error, TD_UNSUPPORTED, "SPIR-V capability %u is not enabled", capability);
}

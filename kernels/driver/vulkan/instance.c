/* The Vulkan instance, its errors and its validation layer. */
#include "kernels/driver/child/settings.h"
#include "kernels/driver/vulkan/vulkan.h"

#include <pthread.h>

const char td_backend_name[] = "Vulkan";

static pthread_mutex_t complaints_lock = PTHREAD_MUTEX_INITIALIZER;
static td_error complaints;

td_status td_vulkan_check(VkResult result, const char *action, td_error *error) {
    switch (result) {
    case VK_SUCCESS: return TD_OK;
    case VK_ERROR_DEVICE_LOST:
        return td_fail(error, TD_DEVICE_LOST, "cannot %s: the Vulkan device was lost", action);
    case VK_ERROR_OUT_OF_HOST_MEMORY:
    case VK_ERROR_OUT_OF_DEVICE_MEMORY:
    case VK_ERROR_TOO_MANY_OBJECTS:
    case VK_ERROR_MEMORY_MAP_FAILED:
        return td_fail(error, TD_LIMIT_EXCEEDED, "cannot %s: the device is out of memory", action);
    default: return td_fail(error, TD_INTERNAL_ERROR, "cannot %s: Vulkan error %d", action, result);
    }
}

static VKAPI_ATTR VkBool32 VKAPI_CALL complain(VkDebugUtilsMessageSeverityFlagBitsEXT severity,
                                               VkDebugUtilsMessageTypeFlagsEXT type,
                                               const VkDebugUtilsMessengerCallbackDataEXT *data,
                                               void *context) {
    (void)severity, (void)type, (void)context;
    pthread_mutex_lock(&complaints_lock);
    if (!complaints.status)
        td_error_set(&complaints, TD_INTERNAL_ERROR, TD_FAULT_NONE, "Vulkan validation failed:");
    td_error_append(&complaints, "\n%s", data->pMessage);
    pthread_mutex_unlock(&complaints_lock);
    return VK_FALSE;
}

td_status td_backend_complaints(td_error *error) {
    pthread_mutex_lock(&complaints_lock);
    td_status status = complaints.status;
    if (status)
        *error = complaints;
    complaints.status = TD_OK;
    pthread_mutex_unlock(&complaints_lock);
    return status;
}

td_status td_vulkan_instance(VkInstance *out, td_error *error) {
    static VkInstance instance;
    /* The highest version that we can use, for its SPIR-V. A device needs only 1.1. */
    VkApplicationInfo application = {VK_STRUCTURE_TYPE_APPLICATION_INFO,
                                     .pApplicationName = "tensord",
                                     .apiVersion = VK_API_VERSION_1_3};
    VkInstanceCreateInfo create = {VK_STRUCTURE_TYPE_INSTANCE_CREATE_INFO,
                                   .pApplicationInfo = &application};
    /* General messages are left out: they are the loader's remarks on drivers for other hardware.
     */
    VkDebugUtilsMessengerCreateInfoEXT listener = {
        VK_STRUCTURE_TYPE_DEBUG_UTILS_MESSENGER_CREATE_INFO_EXT,
        .messageSeverity = VK_DEBUG_UTILS_MESSAGE_SEVERITY_WARNING_BIT_EXT |
                           VK_DEBUG_UTILS_MESSAGE_SEVERITY_ERROR_BIT_EXT,
        .messageType = VK_DEBUG_UTILS_MESSAGE_TYPE_VALIDATION_BIT_EXT |
                       VK_DEBUG_UTILS_MESSAGE_TYPE_PERFORMANCE_BIT_EXT,
        .pfnUserCallback = complain};
    VkValidationFeatureEnableEXT more = VK_VALIDATION_FEATURE_ENABLE_SYNCHRONIZATION_VALIDATION_EXT;
    VkValidationFeaturesEXT checks = {VK_STRUCTURE_TYPE_VALIDATION_FEATURES_EXT, &listener, 1,
                                      &more};
    const char *layer = "VK_LAYER_KHRONOS_validation";
    const char *extensions[] = {VK_EXT_DEBUG_UTILS_EXTENSION_NAME,
                                VK_EXT_VALIDATION_FEATURES_EXTENSION_NAME};
    bool validate = td_setting_on("TENSORD_VULKAN_VALIDATE");
    if (validate) {
        create.pNext = &checks;
        create.enabledLayerCount = 1;
        create.ppEnabledLayerNames = &layer;
        create.enabledExtensionCount = TD_COUNT_OF(extensions);
        create.ppEnabledExtensionNames = extensions;
    }
    *out = NULL;
    VkResult result = vkCreateInstance(&create, NULL, &instance);
    if (result == VK_ERROR_LAYER_NOT_PRESENT)
        return td_fail(error, TD_UNSUPPORTED,
                       "TENSORD_VULKAN_VALIDATE needs %s: install vulkan-validationlayers", layer);
    if (result == VK_ERROR_INCOMPATIBLE_DRIVER || result == VK_ERROR_INITIALIZATION_FAILED)
        return TD_OK;
    TD_TRY(td_vulkan_check(result, "start Vulkan", error));
    *out = instance;
    if (!validate)
        return TD_OK;
    PFN_vkCreateDebugUtilsMessengerEXT listen =
        (PFN_vkCreateDebugUtilsMessengerEXT)vkGetInstanceProcAddr(instance,
                                                                  "vkCreateDebugUtilsMessengerEXT");
    static VkDebugUtilsMessengerEXT messenger;
    return td_vulkan_check(listen(instance, &listener, NULL, &messenger), "start validation",
                           error);
}

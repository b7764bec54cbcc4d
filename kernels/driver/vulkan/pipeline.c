/* Kernels as Vulkan pipelines, with their SPIR-V and the driver's own code cached on disk. */
#include "kernels/driver/child/cache.h"
#include "kernels/driver/vulkan/vulkan.h"

#include <glslang/build_info.h>
#include <stdio.h>

static td_hash make_key(const char *kind, const char *text) {
    char recipe[128];
    snprintf(recipe, sizeof recipe, "%s, glslang %d.%d.%d, driver %u", kind, GLSLANG_VERSION_MAJOR,
             GLSLANG_VERSION_MINOR, GLSLANG_VERSION_PATCH, td_vulkan.properties.driverVersion);
    return td_cache_key(td_vulkan.info, recipe, text);
}

static td_status find_spirv(const char *text, td_text *out, td_error *error) {
    td_hash key = make_key("SPIR-V", text);
    if (!td_cache_load(key, out)) {
        TD_TRY(td_glsl_compile(text, out, error));
        td_cache_store(key, td_text_bytes(out));
    }
    return TD_OK;
}

static VkResult create_layouts(td_backend_kernel *kernel, uint32_t buffer_count) {
    VkDescriptorSetLayoutBinding bindings[TD_MAX_KERNEL_BUFFERS + 1];
    for (uint32_t i = 0; i <= buffer_count; i++)
        bindings[i] = (VkDescriptorSetLayoutBinding){
            i, i ? VK_DESCRIPTOR_TYPE_STORAGE_BUFFER : VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER, 1,
            VK_SHADER_STAGE_COMPUTE_BIT};
    VkDescriptorSetLayoutCreateInfo set = {VK_STRUCTURE_TYPE_DESCRIPTOR_SET_LAYOUT_CREATE_INFO,
                                           .bindingCount = buffer_count + 1, .pBindings = bindings};
    VkResult result =
        vkCreateDescriptorSetLayout(td_vulkan.device, &set, NULL, &kernel->set_layout);
    if (result) {
        kernel->set_layout = VK_NULL_HANDLE;
        return result;
    }
    VkPipelineLayoutCreateInfo layout = {VK_STRUCTURE_TYPE_PIPELINE_LAYOUT_CREATE_INFO,
                                         .setLayoutCount = 1, .pSetLayouts = &kernel->set_layout};
    result = vkCreatePipelineLayout(td_vulkan.device, &layout, NULL, &kernel->layout);
    if (result)
        kernel->layout = VK_NULL_HANDLE;
    return result;
}

/* The driver itself ignores data from another version of it. May return a null handle. */
static VkPipelineCache open_cache(td_hash key, size_t *size) {
    td_text data = {0};
    *size = td_cache_load(key, &data) ? data.size : 0;
    VkPipelineCacheCreateInfo create = {VK_STRUCTURE_TYPE_PIPELINE_CACHE_CREATE_INFO,
                                        .initialDataSize = *size, .pInitialData = data.data};
    VkPipelineCache cache;
    VkResult result = vkCreatePipelineCache(td_vulkan.device, &create, NULL, &cache);
    td_text_free(&data);
    return result ? VK_NULL_HANDLE : cache;
}

static void store_cache(td_hash key, VkPipelineCache cache, size_t loaded_size) {
    size_t size;
    if (vkGetPipelineCacheData(td_vulkan.device, cache, &size, NULL) || size == loaded_size ||
        size <= sizeof(VkPipelineCacheHeaderVersionOne))
        return;
    uint8_t *data = td_allocate(size, 1);
    if (data && !vkGetPipelineCacheData(td_vulkan.device, cache, &size, data))
        td_cache_store(key, (td_bytes){data, size});
    td_free(data);
}

static VkResult create_pipeline(td_backend_kernel *kernel, const td_text *spirv, td_hash key) {
    VkShaderModuleCreateInfo code = {VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO,
                                     .codeSize = spirv->size,
                                     .pCode = (const uint32_t *)spirv->data};
    VkComputePipelineCreateInfo create = {
        VK_STRUCTURE_TYPE_COMPUTE_PIPELINE_CREATE_INFO,
        .stage = {VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_CREATE_INFO,
                  .stage = VK_SHADER_STAGE_COMPUTE_BIT, .pName = "main"},
        .layout = kernel->layout};
    VkResult result = vkCreateShaderModule(td_vulkan.device, &code, NULL, &create.stage.module);
    if (result)
        return result;
    size_t loaded_size;
    VkPipelineCache cache = open_cache(key, &loaded_size);
    result = vkCreateComputePipelines(td_vulkan.device, cache, 1, &create, NULL, &kernel->pipeline);
    if (!result && cache)
        store_cache(key, cache, loaded_size);
    vkDestroyPipelineCache(td_vulkan.device, cache, NULL);
    vkDestroyShaderModule(td_vulkan.device, create.stage.module, NULL);
    return result;
}

td_status td_backend_compile(const char *text, const td_kernel_shape *shape,
                             td_backend_kernel **out, td_error *error) {
    td_backend_kernel *kernel = *out = td_new(td_backend_kernel, 1);
    if (!kernel)
        return td_out_of_memory(error);
    td_text plain = {0}, spirv = {0};
    td_status status = find_spirv(text, &plain, error);
    if (!status)
        status = td_spirv_check(td_text_bytes(&plain), shape, error);
    if (!status)
        status = td_spirv_keep_nan(td_text_bytes(&plain), &spirv, error);
    if (!status) {
        VkResult result = create_layouts(kernel, shape->buffer_count);
        if (!result)
            result = create_pipeline(kernel, &spirv, make_key("pipeline", text));
        status = td_vulkan_check(result, "create a pipeline", error);
    }
    td_text_free(&plain);
    td_text_free(&spirv);
    return status;
}

void td_backend_free_kernel(td_backend_kernel *kernel) {
    vkDestroyPipeline(td_vulkan.device, kernel->pipeline, NULL);
    vkDestroyPipelineLayout(td_vulkan.device, kernel->layout, NULL);
    vkDestroyDescriptorSetLayout(td_vulkan.device, kernel->set_layout, NULL);
    td_free(kernel);
}

/* Kernels as Vulkan pipelines, with their SPIR-V and the driver's own code cached on disk. */
#include "kernels/driver/child/cache.h"
#include "kernels/driver/vulkan/spirv.h"

#include <glslang/build_info.h>
#include <stdio.h>

static td_hash make_key(const char *kind, const char *text) {
    char recipe[128];
    snprintf(recipe, sizeof recipe, "%s, glslang %d.%d.%d, driver %u", kind, GLSLANG_VERSION_MAJOR,
             GLSLANG_VERSION_MINOR, GLSLANG_VERSION_PATCH,
             td_vulkan.offer.properties.properties.driverVersion);
    return td_cache_key(td_vulkan.info, recipe, text);
}

td_status td_vulkan_find_spirv(const char *text, bool any_api, td_text *out, td_error *error) {
    td_hash key = make_key(any_api ? "SPIR-V for any API" : "SPIR-V", text);
    if (!td_cache_load(key, out)) {
        TD_TRY(td_glsl_compile(text, any_api, out, error));
        td_cache_store(key, td_text_bytes(out));
    }
    return TD_OK;
}

td_status td_vulkan_create_layouts(const VkDescriptorSetLayoutBinding *bindings, uint32_t count,
                                   uint32_t push_bytes, VkDescriptorSetLayout *set_layout,
                                   VkPipelineLayout *layout, td_error *error) {
    VkDescriptorSetLayoutCreateInfo set = {VK_STRUCTURE_TYPE_DESCRIPTOR_SET_LAYOUT_CREATE_INFO,
                                           .bindingCount = count, .pBindings = bindings};
    VkDescriptorSetLayout made_set;
    VkResult result = vkCreateDescriptorSetLayout(td_vulkan.device, &set, NULL, &made_set);
    TD_TRY(td_vulkan_check(result, "create a pipeline", error));
    *set_layout = made_set;
    VkPushConstantRange push = {VK_SHADER_STAGE_COMPUTE_BIT, 0, push_bytes};
    VkPipelineLayoutCreateInfo create = {VK_STRUCTURE_TYPE_PIPELINE_LAYOUT_CREATE_INFO,
                                         .setLayoutCount = 1, .pSetLayouts = set_layout,
                                         .pushConstantRangeCount = push_bytes != 0,
                                         .pPushConstantRanges = &push};
    VkPipelineLayout made;
    result = vkCreatePipelineLayout(td_vulkan.device, &create, NULL, &made);
    TD_TRY(td_vulkan_check(result, "create a pipeline", error));
    *layout = made;
    return TD_OK;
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

td_status td_vulkan_create_pipeline(td_bytes spirv, const char *entry, VkPipelineLayout layout,
                                    VkPipeline *out, td_error *error) {
    VkShaderModuleCreateInfo code = {VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO,
                                     .codeSize = spirv.size, .pCode = (const uint32_t *)spirv.data};
    VkComputePipelineCreateInfo create = {
        VK_STRUCTURE_TYPE_COMPUTE_PIPELINE_CREATE_INFO,
        .stage = {VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_CREATE_INFO,
                  .stage = VK_SHADER_STAGE_COMPUTE_BIT, .pName = entry},
        .layout = layout};
    VkResult result = vkCreateShaderModule(td_vulkan.device, &code, NULL, &create.stage.module);
    TD_TRY(td_vulkan_check(result, "create a pipeline", error));
    td_hash key = make_key("pipeline", td_hash_spell(td_blake3(spirv.data, spirv.size)).text);
    size_t loaded_size;
    VkPipelineCache cache = open_cache(key, &loaded_size);
    result = vkCreateComputePipelines(td_vulkan.device, cache, 1, &create, NULL, out);
    if (!result && cache)
        store_cache(key, cache, loaded_size);
    vkDestroyPipelineCache(td_vulkan.device, cache, NULL);
    vkDestroyShaderModule(td_vulkan.device, create.stage.module, NULL);
    /* Vulkan has no result of its own for a shader that the driver's compiler gives up on. */
    if (result && td_vulkan_check(result, "create a pipeline", error) == TD_INTERNAL_ERROR)
        return td_fail(error, TD_COMPILE_ERROR,
                       "the driver cannot compile the kernel (Vulkan error %d)", result);
    return result ? error->status : TD_OK;
}

static td_status prepare_spirv(const char *text, const td_kernel_shape *shape, td_text *out,
                               td_error *error) {
    td_text plain = {0};
    td_spirv module = {0};
    td_status status = td_vulkan_find_spirv(text, false, &plain, error);
    if (!status)
        status = td_spirv_open(&plain, "", &module, error);
    if (!status)
        status = td_spirv_check_capabilities(&module, error);
    if (!status)
        status = td_spirv_check_shape(&module, shape, error);
    if (!status)
        status = td_spirv_check_shared_memory(&module, error);
    if (!status)
        status = td_spirv_keep_nan(&module, out, error);
    td_spirv_close(&module);
    td_text_free(&plain);
    return status;
}

td_status td_backend_compile(const char *text, const td_kernel_shape *shape,
                             td_backend_kernel **out, td_error *error) {
    td_backend_kernel *kernel = *out = td_new(td_backend_kernel, 1);
    if (!kernel)
        return td_out_of_memory(error);
    VkDescriptorSetLayoutBinding bindings[TD_MAX_KERNEL_BUFFERS + 1];
    for (uint32_t i = 0; i <= shape->buffer_count; i++)
        bindings[i] = (VkDescriptorSetLayoutBinding){i, td_vulkan_binding_type(shape, i), 1,
                                                     VK_SHADER_STAGE_COMPUTE_BIT};
    td_text spirv = {0};
    td_status status = prepare_spirv(text, shape, &spirv, error);
    if (!status)
        status = td_vulkan_create_layouts(bindings, shape->buffer_count + 1, 0, &kernel->set_layout,
                                          &kernel->layout, error);
    if (!status)
        status = td_vulkan_create_pipeline(td_text_bytes(&spirv), "main", kernel->layout,
                                           &kernel->pipeline, error);
    td_text_free(&spirv);
    return status;
}

void td_backend_free_kernel(td_backend_kernel *kernel) {
    vkDestroyPipeline(td_vulkan.device, kernel->pipeline, NULL);
    vkDestroyPipelineLayout(td_vulkan.device, kernel->layout, NULL);
    vkDestroyDescriptorSetLayout(td_vulkan.device, kernel->set_layout, NULL);
    td_free(kernel);
}

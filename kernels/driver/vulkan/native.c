/* Users' own shaders: binding their arguments, specialising them, and launching them. */
#include "kernels/driver/vulkan/guard.h"
#include "kernels/driver/vulkan/interface.h"

#include <inttypes.h>
#include <string.h>

#define KEPT_VARIANTS 8
#define TEST_ROUNDS 4

/* A pipeline for one group size, set of constants and guard. */
typedef struct variant {
    td_text key;
    VkPipeline pipeline;
} variant;

/* `data` holds the image, the guard's words, and a byte for empty arrays to be bound to. */
struct td_backend_native {
    td_text code;
    td_spirv module;
    td_shader_interface interface;
    uint32_t binding_count; /* with the guard's, which is the last */
    uint64_t group[3];      /* by default */
    uint32_t group_constants[3];
    VkDescriptorSetLayout set_layout;
    VkPipelineLayout layout;
    VkDescriptorPool pool;
    VkDescriptorSet set;
    VkCommandBuffer commands;
    td_backend_buffer *data;
    variant variants[KEPT_VARIANTS];
    size_t next_variant; /* to be replaced */
};

typedef struct setting {
    uint64_t id, bits; /* of a specialisation constant */
} setting;

/* What one launch works out. */
typedef struct launch_plan {
    const td_native_grid *grid;
    uint64_t group[3];
    uint32_t groups[3];
    td_guard guard;
    uint8_t *image; /* with the guard's words */
    TD_VECTOR(setting) settings;
    VkDescriptorBufferInfo *ranges;
} launch_plan;

static uint32_t storage_limit(void) {
    const VkPhysicalDeviceLimits *limits = td_vulkan_limits();
    return TD_MIN(limits->maxPerStageDescriptorStorageBuffers,
                  limits->maxDescriptorSetStorageBuffers);
}

static bool has_room_for_guard(const td_backend_native *it) {
    return it->interface.buffers.count < storage_limit();
}

static VkDescriptorType binding_type(const td_shader_interface *interface, size_t binding) {
    bool uniform = binding >= interface->buffers.count &&
                   binding < interface->buffers.count + interface->blocks.count;
    return uniform ? VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER : VK_DESCRIPTOR_TYPE_STORAGE_BUFFER;
}

static td_status check_most(const char *what, size_t count, uint32_t most, td_error *error) {
    if (count > most)
        return td_fail(error, TD_LIMIT_EXCEEDED, "%zu %s are over the device's limit of %u", count,
                       what, most);
    return TD_OK;
}

static td_status check_interface(const td_shader_interface *interface, td_error *error) {
    const VkPhysicalDeviceLimits *limits = td_vulkan_limits();
    uint32_t buffers = td_vulkan.weak ? td_vulkan.info->device.max_buffers : storage_limit();
    TD_TRY(check_most("storage buffers", interface->buffers.count, buffers, error));
    TD_TRY(check_most("uniform blocks", interface->blocks.count,
                      limits->maxPerStageDescriptorUniformBuffers, error));
    TD_TRY(check_most("buffers and blocks", interface->buffers.count + interface->blocks.count,
                      limits->maxPerStageResources - 1, error));
    return check_most("bytes of push constants", interface->push_bytes,
                      limits->maxPushConstantsSize, error);
}

static td_status create_bindings(td_backend_native *it, td_error *error) {
    const td_shader_interface *interface = &it->interface;
    it->binding_count = interface->buffers.count + interface->blocks.count + has_room_for_guard(it);
    VkDescriptorSetLayoutBinding *bindings =
        td_new(VkDescriptorSetLayoutBinding, it->binding_count);
    if (!bindings)
        return td_out_of_memory(error);
    for (uint32_t i = 0; i < it->binding_count; i++)
        bindings[i] = (VkDescriptorSetLayoutBinding){i, binding_type(interface, i), 1,
                                                     VK_SHADER_STAGE_COMPUTE_BIT};
    td_status status = td_vulkan_create_layouts(bindings, it->binding_count, interface->push_bytes,
                                                &it->set_layout, &it->layout, error);
    td_free(bindings);
    TD_TRY(status);
    VkDescriptorPoolSize sizes[] = {{VK_DESCRIPTOR_TYPE_STORAGE_BUFFER, it->binding_count},
                                    {VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER, it->binding_count}};
    VkDescriptorPoolCreateInfo create = {VK_STRUCTURE_TYPE_DESCRIPTOR_POOL_CREATE_INFO,
                                         .maxSets = 1, .poolSizeCount = 2, .pPoolSizes = sizes};
    VkDescriptorPool pool;
    VkResult result = vkCreateDescriptorPool(td_vulkan.device, &create, NULL, &pool);
    TD_TRY(td_vulkan_check(result, "allocate descriptors", error));
    it->pool = pool;
    VkDescriptorSetAllocateInfo allocate = {VK_STRUCTURE_TYPE_DESCRIPTOR_SET_ALLOCATE_INFO, NULL,
                                            pool, 1, &it->set_layout};
    result = vkAllocateDescriptorSets(td_vulkan.device, &allocate, &it->set);
    return td_vulkan_check(result, "allocate descriptors", error);
}

td_status td_backend_compile_native(const td_native_kernel *source, td_backend_native **out,
                                    td_error *error) {
    td_backend_native *it = *out = td_new(td_backend_native, 1);
    if (!it)
        return td_out_of_memory(error);
    if (source->language == TD_LANGUAGE_GLSL)
        TD_TRY(td_vulkan_find_spirv((const char *)source->code.data, true, &it->code, error));
    else
        td_text_append(&it->code, source->code.data, source->code.size);
    TD_TRY(td_text_check(&it->code, error));
    TD_TRY(td_spirv_validate(td_text_bytes(&it->code), error));
    TD_TRY(td_spirv_open(&it->code, source->entry, &it->module, error));
    TD_TRY(td_spirv_check_capabilities(&it->module, error));
    TD_TRY(td_shader_reflect(&it->module, &it->interface, error));
    TD_TRY(check_interface(&it->interface, error));
    td_spirv_group(&it->module, it->group, it->group_constants);
    TD_TRY(create_bindings(it, error));
    return td_backend_allocate(it->interface.image_bytes + 2 * TD_BINDING_ALIGNMENT, &it->data,
                               error);
}

static void free_variant(variant *it) {
    vkDestroyPipeline(td_vulkan.device, it->pipeline, NULL);
    td_text_free(&it->key);
    it->pipeline = VK_NULL_HANDLE;
}

void td_backend_free_native(td_backend_native *kernel) {
    if (kernel->commands)
        vkFreeCommandBuffers(td_vulkan.device, td_vulkan.command_pool, 1, &kernel->commands);
    for (size_t i = 0; i < KEPT_VARIANTS; i++)
        free_variant(&kernel->variants[i]);
    vkDestroyDescriptorPool(td_vulkan.device, kernel->pool, NULL);
    vkDestroyPipelineLayout(td_vulkan.device, kernel->layout, NULL);
    vkDestroyDescriptorSetLayout(td_vulkan.device, kernel->set_layout, NULL);
    if (kernel->data)
        td_backend_free_buffer(kernel->data);
    td_shader_interface_free(&kernel->interface);
    td_spirv_close(&kernel->module);
    td_text_free(&kernel->code);
    td_free(kernel);
}

static void list_numbers(const td_shader_number *numbers, size_t count, td_error *error) {
    for (size_t i = 0; i < count; i++)
        if (!i || numbers[i].name != numbers[i - 1].name)
            td_error_append(error, "%s%s", i ? ", " : " (", numbers[i].name);
    td_error_append(error, "%s", count ? ")" : "");
}

static td_status check_counts(const td_shader_interface *wanted, size_t arrays, size_t numbers,
                              td_error *error) {
    size_t buffers = wanted->buffers.count, members = wanted->members.count;
    if (arrays == buffers && (numbers == members || numbers == members + wanted->constants.count))
        return TD_OK;
    td_error_set(error, TD_INVALID_ARGUMENT, TD_FAULT_NONE,
                 "the arguments are %zu array%s and %zu number%s, but the shader takes %zu array%s",
                 arrays, arrays == 1 ? "" : "s", numbers, numbers == 1 ? "" : "s", buffers,
                 buffers == 1 ? "" : "s");
    for (size_t i = 0; i < buffers; i++)
        td_error_append(error, "%s%s%s", i ? ", " : " (", wanted->buffers.items[i].name,
                        i + 1 == buffers ? ")" : "");
    td_error_append(error, " and %zu number%s", members, members == 1 ? "" : "s");
    list_numbers(wanted->members.items, members, error);
    if (wanted->constants.count) {
        td_error_append(error, ", then all or none of its specialisation constants");
        list_numbers(wanted->constants.items, wanted->constants.count, error);
    }
    return TD_INVALID_ARGUMENT;
}

/* The range is the array's own, so that length() is right and the rest of the buffer is hidden. */
static td_status take_array(const td_backend_native *it, size_t index, const td_argument *argument,
                            launch_plan *plan, td_error *error) {
    const td_shader_buffer *wanted = &it->interface.buffers.items[index];
    TD_TRY(td_argument_check_array(argument, wanted->name, wanted->dtype, error));
    uint64_t size = argument->value.size;
    if (wanted->dtype == TD_ANY_DTYPE || td_dtype_size(wanted->dtype) >= 4)
        size = TD_ROUND_UP(size, 4);
    plan->ranges[index] =
        size ? (VkDescriptorBufferInfo){argument->buffer->buffer, 0, size}
             : (VkDescriptorBufferInfo){it->data->buffer,
                                        it->interface.image_bytes + TD_BINDING_ALIGNMENT, 1};
    return TD_OK;
}

static td_status take_number(const td_shader_interface *interface, size_t index,
                             const td_argument *argument, launch_plan *plan, td_error *error) {
    if (index < interface->members.count) {
        const td_shader_number *member = &interface->members.items[index];
        return td_argument_convert(argument, member->name, member->dtype,
                                   plan->image + member->place, error);
    }
    const td_shader_number *constant =
        &interface->constants.items[index - interface->members.count];
    setting next = {constant->place};
    TD_TRY(td_argument_convert(argument, constant->name, constant->dtype, &next.bits, error));
    /* SPIR-V wants a narrow literal's sign extended. */
    if (td_dtype_is(constant->dtype, TD_CLASS_SIGNED))
        next.bits = (uint64_t)argument->value.integer;
    return td_vector_push(&plan->settings, next) ? TD_OK : td_out_of_memory(error);
}

static td_status take_arguments(const td_backend_native *it, const td_argument *arguments,
                                size_t count, launch_plan *plan, td_error *error) {
    size_t arrays = 0, numbers = 0;
    for (size_t i = 0; i < count; i++)
        arrays += arguments[i].value.kind == TD_NATIVE_ARRAY;
    TD_TRY(check_counts(&it->interface, arrays, count - arrays, error));
    for (size_t i = 0; i < count; i++) {
        if (arguments[i].value.kind == TD_NATIVE_ARRAY)
            TD_TRY(take_array(it, i - numbers, &arguments[i], plan, error));
        else
            TD_TRY(take_number(&it->interface, numbers++, &arguments[i], plan, error));
    }
    return TD_OK;
}

static td_status choose_group(const td_backend_native *it, launch_plan *plan, td_error *error) {
    const td_native_grid *grid = plan->grid;
    for (int axis = 0; axis < 3; axis++) {
        const uint32_t *id = td_spirv_decoration(&it->module, it->group_constants[axis],
                                                 TD_NO_MEMBER, DECORATION_SPEC_ID);
        plan->group[axis] = id && grid->group[0] ? grid->group[axis] : it->group[axis];
        if (id && !td_vector_push(&plan->settings, (setting){*id, plan->group[axis]}))
            return td_out_of_memory(error);
    }
    TD_TRY(td_group_check_stated(grid, plan->group, error));
    return td_group_check(td_vulkan.info, plan->group, error);
}

static td_status fit_grid(const td_backend_native *it, launch_plan *plan, td_error *error) {
    td_guard_words words = {.rounds = TEST_ROUNDS};
    plan->guard = (td_guard){it->binding_count - 1,
                             .detects_cuts = it->interface.loops && td_vulkan.info->max_iterations};
    for (int axis = 0; axis < 3; axis++) {
        uint64_t items = plan->grid->items[axis], group = plan->group[axis];
        uint64_t most = TD_MIN(td_vulkan.info->max_groups[axis], UINT32_MAX / group);
        if (TD_DIVIDE_UP(items, group) > most)
            return td_fail(error, TD_LIMIT_EXCEEDED,
                           "%" PRIu64
                           " work-items on axis %d are over the device's limit of %" PRIu64
                           " groups of %" PRIu64,
                           items, axis, most, group);
        plan->groups[axis] = (uint32_t)TD_DIVIDE_UP(items, group);
        plan->guard.skips_extra |= items % group != 0;
        words.items[axis] = (uint32_t)items;
    }
    memcpy(plan->image + it->interface.image_bytes, &words, sizeof words);
    if (it->interface.cooperates || !has_room_for_guard(it))
        TD_TRY(td_group_check_whole(plan->grid, plan->group, error));
    if (plan->guard.detects_cuts && !has_room_for_guard(it))
        return check_most("storage buffers in a shader with loops", it->interface.buffers.count,
                          storage_limit() - 1, error);
    return TD_OK;
}

/* Changing the defaults, where Vulkan would take the values apart, lets us check the result. */
static void specialise(td_spirv *module, setting value) {
    for (const uint32_t *at = module->first; at < module->functions; at += td_spirv_length(at)) {
        if (td_spirv_opcode(at) != OP_DECORATE || at[2] != DECORATION_SPEC_ID || at[3] != value.id)
            continue;
        uint32_t *constant = module->definitions[at[1]];
        if (td_spirv_opcode(constant) == OP_SPEC_CONSTANT)
            memcpy(&constant[3], &value.bits, td_spirv_length(constant) > 4 ? 8 : 4);
        else
            *constant = 3 << 16 | (value.bits ? OP_SPEC_CONSTANT_TRUE : OP_SPEC_CONSTANT_FALSE);
    }
}

static td_status build_variant(const td_backend_native *it, const launch_plan *plan, td_text *code,
                               VkPipeline *out, td_error *error) {
    const char *entry = (const char *)&it->module.entry[3];
    td_spirv module;
    td_status status = td_spirv_open(code, entry, &module, error);
    uint64_t group[3];
    uint32_t constants[3];
    if (!status) {
        for (size_t i = 0; i < plan->settings.count; i++)
            specialise(&module, plan->settings.items[i]);
        td_spirv_group(&module, group, constants);
        status = td_group_check_stated(plan->grid, group, error);
    }
    if (!status)
        status = td_group_check(td_vulkan.info, group, error);
    if (!status)
        status = td_spirv_check_shared_memory(&module, error);
    td_text wrapped = {0};
    if (!status && (plan->guard.skips_extra || plan->guard.detects_cuts))
        status = td_guard_wrap(&module, plan->guard, &wrapped, error);
    td_bytes final = td_text_bytes(wrapped.size ? &wrapped : code);
    if (!status && (wrapped.size || plan->settings.count))
        status = td_spirv_validate(final, error);
    if (!status)
        status = td_vulkan_create_pipeline(final, entry, it->layout, out, error);
    td_text_free(&wrapped);
    td_spirv_close(&module);
    return status;
}

static td_status find_pipeline(td_backend_native *it, const launch_plan *plan, VkPipeline *out,
                               td_error *error) {
    variant made = {0};
    td_text_print(&made.key, "%d", plan->guard.skips_extra);
    for (size_t i = 0; i < plan->settings.count; i++)
        td_text_append(&made.key, &plan->settings.items[i], sizeof(setting));
    for (const variant *kept = it->variants; kept < it->variants + KEPT_VARIANTS; kept++) {
        if (kept->pipeline && !made.key.failed && kept->key.size == made.key.size &&
            !memcmp(kept->key.data, made.key.data, made.key.size)) {
            td_text_free(&made.key);
            *out = kept->pipeline;
            return TD_OK;
        }
    }
    td_text code = {0};
    td_text_append(&code, it->code.data, it->code.size);
    td_status status = code.failed || made.key.failed
                           ? td_out_of_memory(error)
                           : build_variant(it, plan, &code, &made.pipeline, error);
    td_text_free(&code);
    if (status) {
        free_variant(&made);
        return status;
    }
    variant *slot = &it->variants[it->next_variant++ % KEPT_VARIANTS];
    free_variant(slot);
    *slot = made;
    *out = made.pipeline;
    return TD_OK;
}

static void bind(const td_backend_native *it, const launch_plan *plan) {
    const td_shader_interface *interface = &it->interface;
    VkDescriptorBufferInfo *range = plan->ranges + interface->buffers.count;
    for (size_t i = 0; i < interface->blocks.count; i++)
        *range++ = (VkDescriptorBufferInfo){it->data->buffer, interface->blocks.items[i].offset,
                                            interface->blocks.items[i].size};
    if (has_room_for_guard(it))
        *range = (VkDescriptorBufferInfo){it->data->buffer, interface->image_bytes,
                                          sizeof(td_guard_words)};
    for (uint32_t i = 0; i < it->binding_count; i++) {
        VkWriteDescriptorSet write = {VK_STRUCTURE_TYPE_WRITE_DESCRIPTOR_SET,
                                      .dstSet = it->set,
                                      .dstBinding = i,
                                      .descriptorCount = 1,
                                      .descriptorType = binding_type(interface, i),
                                      .pBufferInfo = &plan->ranges[i]};
        vkUpdateDescriptorSets(td_vulkan.device, 1, &write, 0, NULL);
    }
}

static td_status dispatch(td_backend_native *it, const launch_plan *plan, VkPipeline pipeline,
                          td_error *error) {
    const td_shader_interface *interface = &it->interface;
    if (interface->blocks.count || plan->guard.skips_extra || plan->guard.detects_cuts)
        TD_TRY(td_backend_write(it->data, 0, plan->image,
                                interface->image_bytes + sizeof(td_guard_words), error));
    bind(it, plan);
    TD_TRY(td_vulkan_begin(&it->commands, error));
    vkCmdBindPipeline(it->commands, VK_PIPELINE_BIND_POINT_COMPUTE, pipeline);
    vkCmdBindDescriptorSets(it->commands, VK_PIPELINE_BIND_POINT_COMPUTE, it->layout, 0, 1,
                            &it->set, 0, NULL);
    if (interface->push_bytes)
        vkCmdPushConstants(it->commands, it->layout, VK_SHADER_STAGE_COMPUTE_BIT, 0,
                           interface->push_bytes, plan->image);
    vkCmdDispatch(it->commands, plan->groups[0], plan->groups[1], plan->groups[2]);
    TD_TRY(td_vulkan_end(it->commands, error));
    return td_vulkan_execute(it->commands, error);
}

static td_status launch(td_backend_native *it, const td_argument *arguments, size_t count,
                        launch_plan *plan, td_error *error) {
    VkPipeline pipeline;
    TD_TRY(take_arguments(it, arguments, count, plan, error));
    TD_TRY(choose_group(it, plan, error));
    TD_TRY(fit_grid(it, plan, error));
    TD_TRY(find_pipeline(it, plan, &pipeline, error));
    TD_TRY(dispatch(it, plan, pipeline, error));
    td_guard_words words = {0};
    if (plan->guard.detects_cuts)
        TD_TRY(td_backend_read(it->data, it->interface.image_bytes, &words, sizeof words, error));
    if (words.cut)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "this driver ended the shader's loops after %u iterations in all, so what "
                       "it wrote is wrong: split the work over more items or launches",
                       td_vulkan.info->max_iterations);
    return TD_OK;
}

td_status td_backend_launch_native(td_backend_native *kernel, const td_native_grid *grid,
                                   const td_argument *arguments, size_t count, td_error *error) {
    launch_plan made = {.grid = grid,
                        .image =
                            td_allocate(kernel->interface.image_bytes + sizeof(td_guard_words), 1),
                        .ranges = td_new(VkDescriptorBufferInfo, kernel->binding_count)};
    td_status status = made.image && made.ranges ? launch(kernel, arguments, count, &made, error)
                                                 : td_out_of_memory(error);
    td_free(made.image);
    td_free(made.ranges);
    td_free(made.settings.items);
    return status;
}

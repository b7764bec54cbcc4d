/* Batches as Vulkan descriptor sets and command buffers, kept for as long as they stay right. */
#include "kernels/driver/vulkan/vulkan.h"

#include <string.h>

/* What we keep for each step. A submission's command buffer is kept with its first step. */
typedef struct recording {
    VkDescriptorSet set;
    VkDeviceSize parameter_offset;
    size_t first; /* of the submission that last recorded this step */
    VkCommandBuffer commands;
    size_t end; /* of the submission in `commands`; 0 if they are not usable */
    bool timed;
} recording;

struct td_backend_batch {
    td_backend_buffer *parameters;
    VkDescriptorPool pool;
    size_t count;
    recording recordings[];
};

/* Every launch binds TD_MAX_PARAMETER_BYTES, so that a shader may declare a block of any size. */
static td_status upload_parameters(td_backend_batch *batch, const td_dispatch *steps,
                                   td_bytes parameters, td_error *error) {
    VkDeviceSize alignment = td_vulkan_limits()->minUniformBufferOffsetAlignment, size = 0;
    for (size_t i = 0; i < batch->count; i++) {
        batch->recordings[i].parameter_offset = size;
        size += TD_ROUND_UP(steps[i].launch.parameter_bytes, alignment);
    }
    size += TD_MAX_PARAMETER_BYTES;
    TD_TRY(td_backend_allocate(size, &batch->parameters, error));
    uint8_t *image = td_allocate(size, 1);
    if (!image)
        return td_out_of_memory(error);
    for (size_t i = 0; i < batch->count; i++)
        memcpy(image + batch->recordings[i].parameter_offset,
               parameters.data + steps[i].launch.parameter_offset, steps[i].launch.parameter_bytes);
    td_status status = td_backend_write(batch->parameters, 0, image, size, error);
    td_free(image);
    return status;
}

static td_status allocate_sets(td_backend_batch *batch, const td_dispatch *steps, td_error *error) {
    /* No size may be 0. */
    VkDescriptorPoolSize sizes[] = {{VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER, batch->count},
                                    {VK_DESCRIPTOR_TYPE_STORAGE_BUFFER, 1},
                                    {VK_DESCRIPTOR_TYPE_UNIFORM_TEXEL_BUFFER, 1}};
    for (size_t i = 0; i < batch->count; i++)
        for (uint32_t j = 0; j < steps[i].shape.buffer_count; j++)
            sizes[1 + (steps[i].shape.texel_buffers >> j & 1)].descriptorCount++;
    VkDescriptorPoolCreateInfo create = {VK_STRUCTURE_TYPE_DESCRIPTOR_POOL_CREATE_INFO,
                                         .maxSets = batch->count,
                                         .poolSizeCount = TD_COUNT_OF(sizes), .pPoolSizes = sizes};
    VkDescriptorPool pool;
    VkResult result = vkCreateDescriptorPool(td_vulkan.device, &create, NULL, &pool);
    if (!result)
        batch->pool = pool;
    for (size_t i = 0; i < batch->count && !result; i++) {
        VkDescriptorSetAllocateInfo allocate = {VK_STRUCTURE_TYPE_DESCRIPTOR_SET_ALLOCATE_INFO,
                                                NULL, pool, 1, &steps[i].kernel->set_layout};
        result = vkAllocateDescriptorSets(td_vulkan.device, &allocate, &batch->recordings[i].set);
    }
    return td_vulkan_check(result, "allocate descriptors", error);
}

td_status td_backend_record(const td_dispatch *steps, size_t count, td_bytes parameters,
                            td_backend_batch **out, td_error *error) {
    td_backend_batch *batch = *out = td_allocate(1, sizeof *batch + count * sizeof(recording));
    if (!batch)
        return td_out_of_memory(error);
    batch->count = count;
    TD_TRY(upload_parameters(batch, steps, parameters, error));
    return allocate_sets(batch, steps, error);
}

void td_backend_free_batch(td_backend_batch *batch) {
    for (size_t i = 0; i < batch->count; i++)
        if (batch->recordings[i].commands)
            vkFreeCommandBuffers(td_vulkan.device, td_vulkan.command_pool, 1,
                                 &batch->recordings[i].commands);
    vkDestroyDescriptorPool(td_vulkan.device, batch->pool, NULL);
    if (batch->parameters)
        td_backend_free_buffer(batch->parameters);
    td_free(batch);
}

static td_status bind_buffers(const td_backend_batch *batch, const recording *kept,
                              const td_dispatch *step, td_error *error) {
    VkDescriptorBufferInfo ranges[TD_MAX_KERNEL_BUFFERS + 1] = {
        {batch->parameters->buffer, kept->parameter_offset, TD_MAX_PARAMETER_BYTES}};
    VkWriteDescriptorSet writes[TD_MAX_KERNEL_BUFFERS + 1];
    for (uint32_t i = 0; i <= step->shape.buffer_count; i++) {
        if (i)
            ranges[i] = (VkDescriptorBufferInfo){step->buffers[i - 1]->buffer, 0,
                                                 step->buffers[i - 1]->size};
        writes[i] =
            (VkWriteDescriptorSet){VK_STRUCTURE_TYPE_WRITE_DESCRIPTOR_SET,
                                   .dstSet = kept->set,
                                   .dstBinding = i,
                                   .descriptorCount = 1,
                                   .descriptorType = td_vulkan_binding_type(&step->shape, i),
                                   .pBufferInfo = &ranges[i]};
        if (i && writes[i].descriptorType == VK_DESCRIPTOR_TYPE_UNIFORM_TEXEL_BUFFER) {
            TD_TRY(td_vulkan_view_texels(step->buffers[i - 1], error));
            writes[i].pTexelBufferView = &step->buffers[i - 1]->texels;
        }
    }
    vkUpdateDescriptorSets(td_vulkan.device, step->shape.buffer_count + 1, writes, 0, NULL);
    return TD_OK;
}

static void dispatch(VkCommandBuffer commands, const td_dispatch *step, VkDescriptorSet set) {
    const uint32_t *groups = step->launch.groups;
    vkCmdBindPipeline(commands, VK_PIPELINE_BIND_POINT_COMPUTE, step->kernel->pipeline);
    vkCmdBindDescriptorSets(commands, VK_PIPELINE_BIND_POINT_COMPUTE, step->kernel->layout, 0, 1,
                            &set, 0, NULL);
    vkCmdDispatch(commands, groups[0], groups[1], groups[2]);
}

static void separate_dispatches(VkCommandBuffer commands) {
    VkMemoryBarrier barrier = {VK_STRUCTURE_TYPE_MEMORY_BARRIER, NULL, VK_ACCESS_SHADER_WRITE_BIT,
                               VK_ACCESS_SHADER_READ_BIT | VK_ACCESS_SHADER_WRITE_BIT};
    vkCmdPipelineBarrier(commands, VK_PIPELINE_STAGE_COMPUTE_SHADER_BIT,
                         VK_PIPELINE_STAGE_COMPUTE_SHADER_BIT, 0, 1, &barrier, 0, NULL, 0, NULL);
}

static void stamp(VkCommandBuffer commands, size_t index) {
    vkCmdWriteTimestamp(commands, VK_PIPELINE_STAGE_BOTTOM_OF_PIPE_BIT, td_vulkan.timestamps,
                        index);
}

static td_status record_commands(td_backend_batch *batch, const td_dispatch *steps, size_t first,
                                 size_t end, bool timed, td_error *error) {
    recording *head = &batch->recordings[first];
    head->end = 0;
    for (size_t i = first; i < end; i++)
        if (steps[i].rebound)
            TD_TRY(bind_buffers(batch, &batch->recordings[i], &steps[i], error));
    TD_TRY(td_vulkan_begin(&head->commands, error));
    if (timed) {
        vkCmdResetQueryPool(head->commands, td_vulkan.timestamps, 0, end - first + 1);
        stamp(head->commands, 0);
    }
    for (size_t i = first; i < end; i++) {
        batch->recordings[i].first = first;
        if (i > first)
            separate_dispatches(head->commands);
        dispatch(head->commands, &steps[i], batch->recordings[i].set);
        if (timed)
            stamp(head->commands, i - first + 1);
    }
    TD_TRY(td_vulkan_end(head->commands, error));
    head->end = end;
    head->timed = timed;
    return TD_OK;
}

/* Updating a descriptor set spoils the command buffers that use it, for whichever submission. */
static bool is_recorded(const td_backend_batch *batch, const td_dispatch *steps, size_t first,
                        size_t end, bool timed) {
    for (size_t i = first; i < end; i++)
        if (steps[i].rebound || batch->recordings[i].first != first)
            return false;
    return batch->recordings[first].end == end && batch->recordings[first].timed == timed;
}

static td_status read_times(size_t count, double *seconds, td_error *error) {
    uint64_t ticks[TD_MAX_SUBMISSION_LAUNCHES + 1];
    VkResult result = vkGetQueryPoolResults(td_vulkan.device, td_vulkan.timestamps, 0, count + 1,
                                            sizeof ticks, ticks, sizeof *ticks,
                                            VK_QUERY_RESULT_64_BIT | VK_QUERY_RESULT_WAIT_BIT);
    TD_TRY(td_vulkan_check(result, "read the launches' times", error));
    uint64_t mask = UINT64_MAX >> (64 - td_vulkan.offer.timestamp_bits);
    for (size_t i = 0; i < count; i++)
        seconds[i] =
            (double)((ticks[i + 1] - ticks[i]) & mask) * 1e-9 * td_vulkan_limits()->timestampPeriod;
    return TD_OK;
}

td_status td_backend_submit(td_backend_batch *batch, const td_dispatch *steps, size_t first,
                            size_t end, double *seconds, td_error *error) {
    bool timed = seconds && td_vulkan.offer.timestamp_bits;
    if (!is_recorded(batch, steps, first, end, timed))
        TD_TRY(record_commands(batch, steps, first, end, timed, error));
    double start = td_now();
    TD_TRY(td_vulkan_execute(batch->recordings[first].commands, error));
    if (timed)
        return read_times(end - first, seconds, error);
    double share = (td_now() - start) / (double)(end - first);
    for (size_t i = 0; seconds && i < end - first; i++)
        seconds[i] = share;
    return TD_OK;
}

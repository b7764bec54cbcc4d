/* Beginning, ending and running Vulkan command buffers. */
#include "kernels/driver/vulkan/vulkan.h"

td_status td_vulkan_begin(VkCommandBuffer *commands, td_error *error) {
    VkCommandBufferAllocateInfo allocate = {
        VK_STRUCTURE_TYPE_COMMAND_BUFFER_ALLOCATE_INFO, .commandPool = td_vulkan.command_pool,
        .level = VK_COMMAND_BUFFER_LEVEL_PRIMARY, .commandBufferCount = 1};
    VkCommandBufferBeginInfo begin = {VK_STRUCTURE_TYPE_COMMAND_BUFFER_BEGIN_INFO};
    VkResult result =
        *commands ? VK_SUCCESS : vkAllocateCommandBuffers(td_vulkan.device, &allocate, commands);
    if (!result)
        result = vkBeginCommandBuffer(*commands, &begin);
    return td_vulkan_check(result, "record commands", error);
}

td_status td_vulkan_end(VkCommandBuffer commands, td_error *error) {
    VkPipelineStageFlags stages =
        VK_PIPELINE_STAGE_COMPUTE_SHADER_BIT | VK_PIPELINE_STAGE_TRANSFER_BIT;
    VkAccessFlags writes = VK_ACCESS_SHADER_WRITE_BIT | VK_ACCESS_TRANSFER_WRITE_BIT;
    VkMemoryBarrier barrier = {VK_STRUCTURE_TYPE_MEMORY_BARRIER, .srcAccessMask = writes,
                               .dstAccessMask = writes | VK_ACCESS_SHADER_READ_BIT |
                                                VK_ACCESS_UNIFORM_READ_BIT |
                                                VK_ACCESS_TRANSFER_READ_BIT |
                                                VK_ACCESS_HOST_READ_BIT | VK_ACCESS_HOST_WRITE_BIT};
    vkCmdPipelineBarrier(commands, stages, stages | VK_PIPELINE_STAGE_HOST_BIT, 0, 1, &barrier, 0,
                         NULL, 0, NULL);
    return td_vulkan_check(vkEndCommandBuffer(commands), "record commands", error);
}

td_status td_vulkan_execute(VkCommandBuffer commands, td_error *error) {
    VkSubmitInfo submit = {VK_STRUCTURE_TYPE_SUBMIT_INFO, .commandBufferCount = 1,
                           .pCommandBuffers = &commands};
    VkResult result = vkQueueSubmit(td_vulkan.queue, 1, &submit, td_vulkan.fence);
    TD_TRY(td_vulkan_check(result, "submit commands", error));
    do
        result = vkWaitForFences(td_vulkan.device, 1, &td_vulkan.fence, VK_TRUE, UINT64_MAX);
    while (result == VK_TIMEOUT);
    if (!result)
        result = vkResetFences(td_vulkan.device, 1, &td_vulkan.fence);
    /* After any failure here the commands may still be running, so nothing can be reused. */
    return td_vulkan_check(result ? VK_ERROR_DEVICE_LOST : VK_SUCCESS, "finish commands", error);
}

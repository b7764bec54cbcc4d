/* Vulkan buffers, each a VkBuffer of its own within a shared block of memory, and transfers. */
#include "kernels/driver/vulkan/vulkan.h"

#include <string.h>

#define MIN_BLOCK_BYTES ((VkDeviceSize)32 << 20)
#define STAGING_BYTES TD_WINDOW_BYTES
#define TEXEL_BYTES 16
#define LOCAL VK_MEMORY_PROPERTY_DEVICE_LOCAL_BIT
#define MAPPABLE (VK_MEMORY_PROPERTY_HOST_VISIBLE_BIT | VK_MEMORY_PROPERTY_HOST_COHERENT_BIT)
#define CACHED VK_MEMORY_PROPERTY_HOST_CACHED_BIT
#define NEEDS_FEATURE VK_MEMORY_PROPERTY_DEVICE_COHERENT_BIT_AMD

typedef struct td_vulkan_block {
    VkDeviceMemory memory;
    VkDeviceSize size, used;
    uint32_t type;
    bool shared; /* among small buffers */
    uint8_t *mapped;
    td_backend_buffer *buffers;
    struct td_vulkan_block *next;
} block;

static block *blocks;
static td_backend_buffer *staging;
static VkCommandBuffer copy_commands;

/* A buffer over half this size gets a block to itself, so a full device has at most 2,048 blocks.
 */
static VkDeviceSize block_bytes(void) {
    return TD_MAX(MIN_BLOCK_BYTES, td_vulkan.info->device.memory_bytes / 1024);
}

static bool maps_directly(void) {
    VkPhysicalDeviceType type = td_vulkan.offer.properties.properties.deviceType;
    return !td_vulkan.weak &&
           (type == VK_PHYSICAL_DEVICE_TYPE_INTEGRATED_GPU || type == VK_PHYSICAL_DEVICE_TYPE_CPU);
}

/* The first allowed type with the flags, which has the fewest others, in the largest such heap. */
static int find_type(uint32_t allowed, VkMemoryPropertyFlags flags) {
    const VkPhysicalDeviceMemoryProperties *memory = &td_vulkan.offer.memory;
    int best = -1;
    VkDeviceSize best_size = 0;
    for (uint32_t i = 0; i < memory->memoryTypeCount; i++) {
        VkDeviceSize size = memory->memoryHeaps[memory->memoryTypes[i].heapIndex].size;
        VkMemoryPropertyFlags has = memory->memoryTypes[i].propertyFlags;
        if ((allowed >> i & 1) && (has & (flags | NEEDS_FEATURE)) == flags && size > best_size) {
            best = (int)i;
            best_size = size;
        }
    }
    return best;
}

/* The specification promises every buffer a local type and a mappable one. */
static uint32_t choose_type(uint32_t allowed, bool for_staging, bool *map) {
    VkMemoryPropertyFlags flags = for_staging ? MAPPABLE : MAPPABLE | LOCAL;
    int type = find_type(allowed, flags | CACHED);
    if (type < 0)
        type = find_type(allowed, flags);
    const VkPhysicalDeviceMemoryProperties *memory = &td_vulkan.offer.memory;
    *map = for_staging || (maps_directly() && type >= 0 &&
                           memory->memoryHeaps[memory->memoryTypes[type].heapIndex].size >=
                               td_vulkan.info->device.memory_bytes);
    return (uint32_t)(*map ? type : find_type(allowed, LOCAL));
}

static void free_block(block *it) {
    block **link = &blocks;
    while (*link && *link != it)
        link = &(*link)->next;
    *link = it->next;
    vkFreeMemory(td_vulkan.device, it->memory, NULL);
    td_free(it);
}

static td_status add_block(VkDeviceSize size, uint32_t type, bool map, td_error *error) {
    block *it = td_new(block, 1);
    if (!it)
        return td_out_of_memory(error);
    *it = (block){.size = size, .type = type, .next = blocks};
    blocks = it;
    VkMemoryAllocateInfo allocate = {VK_STRUCTURE_TYPE_MEMORY_ALLOCATE_INFO, NULL, size, type};
    VkDeviceMemory memory;
    void *mapped = NULL;
    VkResult result = vkAllocateMemory(td_vulkan.device, &allocate, NULL, &memory);
    if (!result)
        it->memory = memory;
    if (!result && map)
        result = vkMapMemory(td_vulkan.device, memory, 0, VK_WHOLE_SIZE, 0, &mapped);
    it->mapped = mapped;
    if (result)
        free_block(it);
    return td_vulkan_check(result, "allocate a buffer", error);
}

/* Puts the buffer in the block's first gap that is large enough. */
static bool place(td_backend_buffer *buffer, block *it, const VkMemoryRequirements *needs) {
    if (it->size - it->used < needs->size)
        return false;
    VkDeviceSize start = 0;
    td_backend_buffer **link = &it->buffers;
    for (; *link && start + needs->size > (*link)->start; link = &(*link)->next)
        start = TD_ROUND_UP((*link)->end, needs->alignment);
    if (start + needs->size > it->size)
        return false;
    buffer->block = it;
    buffer->start = start;
    buffer->end = start + needs->size;
    buffer->next = *link;
    *link = buffer;
    it->used += needs->size;
    return true;
}

static td_status find_room(td_backend_buffer *buffer, bool for_staging, td_error *error) {
    VkMemoryRequirements needs;
    vkGetBufferMemoryRequirements(td_vulkan.device, buffer->buffer, &needs);
    bool map, shared = !for_staging && needs.size <= block_bytes() / 2;
    uint32_t type = choose_type(needs.memoryTypeBits, for_staging, &map);
    for (block *it = blocks; it && shared; it = it->next)
        if (it->shared && it->type == type && place(buffer, it, &needs))
            return TD_OK;
    /* A device with no room for a whole block may still have room for the buffer. */
    td_error ignored;
    shared = shared && !add_block(block_bytes(), type, map, &ignored);
    if (!shared)
        TD_TRY(add_block(needs.size, type, map, error));
    blocks->shared = shared;
    place(buffer, blocks, &needs);
    return TD_OK;
}

static td_status create_buffer(size_t size, bool for_staging, td_backend_buffer **out,
                               td_error *error) {
    td_backend_buffer *buffer = *out = td_new(td_backend_buffer, 1);
    if (!buffer)
        return td_out_of_memory(error);
    VkBufferCreateInfo create = {
        VK_STRUCTURE_TYPE_BUFFER_CREATE_INFO, .size = TD_ROUND_UP(size, 4),
        .usage = VK_BUFFER_USAGE_TRANSFER_SRC_BIT | VK_BUFFER_USAGE_TRANSFER_DST_BIT |
                 VK_BUFFER_USAGE_STORAGE_BUFFER_BIT | VK_BUFFER_USAGE_UNIFORM_BUFFER_BIT |
                 VK_BUFFER_USAGE_UNIFORM_TEXEL_BUFFER_BIT};
    VkBuffer made;
    VkResult result = vkCreateBuffer(td_vulkan.device, &create, NULL, &made);
    TD_TRY(td_vulkan_check(result, "allocate a buffer", error));
    buffer->buffer = made;
    buffer->size = size;
    TD_TRY(find_room(buffer, for_staging, error));
    result = vkBindBufferMemory(td_vulkan.device, made, buffer->block->memory, buffer->start);
    return td_vulkan_check(result, "allocate a buffer", error);
}

td_status td_backend_allocate(size_t size, td_backend_buffer **out, td_error *error) {
    TD_TRY(create_buffer(size, false, out, error));
    const td_backend_buffer *buffer = *out;
    if (buffer->block->mapped) {
        memset(buffer->block->mapped + buffer->start, 0, buffer->end - buffer->start);
        return TD_OK;
    }
    TD_TRY(td_vulkan_begin(&copy_commands, error));
    vkCmdFillBuffer(copy_commands, buffer->buffer, 0, VK_WHOLE_SIZE, 0);
    TD_TRY(td_vulkan_end(copy_commands, error));
    return td_vulkan_execute(copy_commands, error);
}

td_status td_vulkan_view_texels(td_backend_buffer *buffer, td_error *error) {
    if (buffer->texels)
        return TD_OK;
    VkDeviceSize count = TD_MIN(buffer->size / TEXEL_BYTES, td_vulkan.info->max_texels);
    if (!count)
        return td_fail(error, TD_INVALID_ARGUMENT, "the buffer is smaller than one texel");
    VkBufferViewCreateInfo create = {
        VK_STRUCTURE_TYPE_BUFFER_VIEW_CREATE_INFO, .buffer = buffer->buffer,
        .format = VK_FORMAT_R32G32B32A32_SFLOAT, .range = count * TEXEL_BYTES};
    VkBufferView view;
    VkResult result = vkCreateBufferView(td_vulkan.device, &create, NULL, &view);
    TD_TRY(td_vulkan_check(result, "view a buffer as texels", error));
    buffer->texels = view;
    return TD_OK;
}

/* One shared block stays even when empty, so that a lone buffer can come and go cheaply. */
static bool is_last_shared(const block *it) {
    for (const block *other = blocks; other; other = other->next)
        if (other != it && other->shared)
            return false;
    return it->shared;
}

void td_backend_free_buffer(td_backend_buffer *buffer) {
    vkDestroyBufferView(td_vulkan.device, buffer->texels, NULL);
    vkDestroyBuffer(td_vulkan.device, buffer->buffer, NULL);
    block *it = buffer->block;
    if (it) {
        td_backend_buffer **link = &it->buffers;
        while (*link && *link != buffer)
            link = &(*link)->next;
        *link = buffer->next;
        it->used -= buffer->end - buffer->start;
        if (!it->buffers && !is_last_shared(it))
            free_block(it);
    }
    td_free(buffer);
}

void td_vulkan_free_memory(void) {
    if (staging)
        td_backend_free_buffer(staging);
    while (blocks)
        free_block(blocks);
}

static td_status prepare_staging(td_error *error) {
    td_status status = staging ? TD_OK : create_buffer(STAGING_BYTES, true, &staging, error);
    if (status && staging) {
        td_backend_free_buffer(staging);
        staging = NULL;
    }
    return status;
}

static td_status copy(const td_backend_buffer *from, const td_backend_buffer *to,
                      VkBufferCopy region, td_error *error) {
    TD_TRY(td_vulkan_begin(&copy_commands, error));
    vkCmdCopyBuffer(copy_commands, from->buffer, to->buffer, 1, &region);
    TD_TRY(td_vulkan_end(copy_commands, error));
    return td_vulkan_execute(copy_commands, error);
}

td_status td_backend_write(td_backend_buffer *buffer, size_t offset, const void *data, size_t size,
                           td_error *error) {
    if (buffer->block->mapped) {
        memcpy(buffer->block->mapped + buffer->start + offset, data, size);
        return TD_OK;
    }
    TD_TRY(prepare_staging(error));
    for (size_t done = 0; done < size; done += STAGING_BYTES) {
        size_t part = TD_MIN(size - done, STAGING_BYTES);
        memcpy(staging->block->mapped, (const uint8_t *)data + done, part);
        TD_TRY(copy(staging, buffer, (VkBufferCopy){0, offset + done, part}, error));
    }
    return TD_OK;
}

td_status td_backend_read(td_backend_buffer *buffer, size_t offset, void *data, size_t size,
                          td_error *error) {
    const block *it = buffer->block;
    /* The host reads uncached memory far more slowly than the device copies it. */
    if (it->mapped && (td_vulkan.offer.memory.memoryTypes[it->type].propertyFlags & CACHED)) {
        memcpy(data, it->mapped + buffer->start + offset, size);
        return TD_OK;
    }
    TD_TRY(prepare_staging(error));
    for (size_t done = 0; done < size; done += STAGING_BYTES) {
        size_t part = TD_MIN(size - done, STAGING_BYTES);
        TD_TRY(copy(buffer, staging, (VkBufferCopy){offset + done, 0, part}, error));
        memcpy((uint8_t *)data + done, staging->block->mapped, part);
    }
    return TD_OK;
}

/* Device memory and its pool. Fresh memory costs far more to touch than recycled memory. */
#include "kernels/device/device.h"
#include "runtime/base/sanitizer.h"

enum { MAX_IDLE_BUFFERS = 256, MIN_IDLE_BYTES = 32 << 20, PERIOD_SECONDS = 10 };

static atomic_uint_fast64_t last_id;
static _Thread_local bool was_full;

/* Sizes are rounded up by at most an eighth, so that similar requests share buffers. */
static size_t capacity_for(const td_device *device, size_t size) {
    if (size <= 256)
        return 256;
    size_t step = TD_MAX((size_t)1 << (60 - __builtin_clzll(size)), 256);
    size_t capacity = TD_ROUND_UP(size, step);
    return TD_MIN(capacity, device->info.max_buffer_bytes);
}

/* Lets AddressSanitizer see a use of the rounding, or of an idle buffer. */
static void expose(td_buffer *buffer, size_t size) {
    if (!buffer->host)
        return;
    ASAN_UNPOISON_MEMORY_REGION(buffer->host, size);
    ASAN_POISON_MEMORY_REGION((char *)buffer->host + size, buffer->capacity - size);
}

static void discard(td_buffer *buffer) {
    expose(buffer, buffer->capacity);
    buffer->device->calls->free(buffer->device, buffer);
    td_free(buffer);
}

static void unlink_idle(td_buffer_pool *pool, td_buffer *buffer) {
    *(buffer->newer ? &buffer->newer->older : &pool->newest) = buffer->older;
    *(buffer->older ? &buffer->older->newer : &pool->oldest) = buffer->newer;
    pool->idle_count--;
    pool->idle_bytes -= buffer->capacity;
}

/* The most that was in use in this period or the last. Call it with the lock held. */
static size_t recent_peak(td_buffer_pool *pool, double now) {
    if (now >= pool->period_end) {
        pool->period_end = now + PERIOD_SECONDS;
        pool->earlier_peak_bytes = pool->peak_bytes;
        pool->peak_bytes = pool->busy_bytes;
    }
    return TD_MAX(pool->peak_bytes, pool->earlier_peak_bytes);
}

/* The pool keeps as much as was lately in use at once, which is what a repeated call needs. */
static void trim(td_device *device, bool everything) {
    td_buffer_pool *pool = &device->pool;
    for (double now = td_now();;) {
        pthread_mutex_lock(&pool->lock);
        size_t allowed =
            TD_MIN(recent_peak(pool, now) + MIN_IDLE_BYTES, device->info.memory_bytes / 2);
        bool over = everything || pool->idle_count > MAX_IDLE_BUFFERS ||
                    pool->idle_bytes + pool->busy_bytes > allowed;
        td_buffer *buffer = over ? pool->oldest : NULL;
        if (buffer)
            unlink_idle(pool, buffer);
        pthread_mutex_unlock(&pool->lock);
        if (!buffer)
            return;
        discard(buffer);
    }
}

void td_buffer_pool_drain(td_device *device) {
    trim(device, true);
}

size_t td_buffer_pool_used(td_device *device) {
    pthread_mutex_lock(&device->pool.lock);
    size_t bytes = device->pool.busy_bytes;
    pthread_mutex_unlock(&device->pool.lock);
    return bytes;
}

static td_buffer *take_idle(td_buffer_pool *pool, size_t capacity) {
    td_buffer *best = NULL;
    pthread_mutex_lock(&pool->lock);
    for (td_buffer *idle = pool->newest; idle && !(best && best->capacity == capacity);
         idle = idle->older)
        if (idle->capacity >= capacity && idle->capacity / 2 < capacity &&
            (!best || idle->capacity < best->capacity))
            best = idle;
    if (best)
        unlink_idle(pool, best);
    pthread_mutex_unlock(&pool->lock);
    return best;
}

static td_status allocate(td_device *device, size_t capacity, td_buffer **out, td_error *error) {
    td_buffer *buffer = td_new(td_buffer, 1);
    if (!buffer)
        return td_out_of_memory(error);
    *buffer = (td_buffer){.device = device, .capacity = capacity};
    td_status status = device->calls->allocate(device, buffer, error);
    if (status == TD_LIMIT_EXCEEDED) {
        td_buffer_pool_drain(device);
        status = device->calls->allocate(device, buffer, error);
    }
    if (status == TD_OK)
        *out = buffer;
    else
        td_free(buffer);
    return status;
}

/* Counts `capacity` as in use unless the device has no room for it. Checked here because hosts
 * promise memory that they do not have, and end the process when it is touched. */
static bool reserve(td_device *device, size_t capacity) {
    td_buffer_pool *pool = &device->pool;
    pthread_mutex_lock(&pool->lock);
    bool fits = pool->busy_bytes + capacity <= device->info.memory_bytes;
    if (fits) {
        pool->busy_bytes += capacity;
        pool->peak_bytes = TD_MAX(pool->peak_bytes, pool->busy_bytes);
    }
    pthread_mutex_unlock(&pool->lock);
    return fits;
}

static void unreserve(td_buffer_pool *pool, size_t capacity) {
    pthread_mutex_lock(&pool->lock);
    pool->busy_bytes -= capacity;
    pthread_mutex_unlock(&pool->lock);
}

static td_status obtain(td_device *device, size_t size, td_buffer **out, td_error *error) {
    size_t capacity = capacity_for(device, size);
    td_buffer *buffer = take_idle(&device->pool, capacity);
    if (buffer)
        capacity = buffer->capacity;
    if (!reserve(device, capacity)) {
        if (buffer)
            discard(buffer);
        return td_fail(error, TD_LIMIT_EXCEEDED, "%s has no memory left for %zu more bytes",
                       device->info.id, size);
    }
    if (!buffer) {
        trim(device, false);
        td_status status = allocate(device, capacity, &buffer, error);
        if (status != TD_OK) {
            unreserve(&device->pool, capacity);
            return status;
        }
    }
    buffer->id = ++last_id;
    buffer->size = size;
    buffer->references = 1;
    expose(buffer, size);
    *out = buffer;
    return TD_OK;
}

/* A buffer outlasts its users in the pool, so it is charged for its use and not for its making. */
td_status td_buffer_create(td_device *device, size_t size, td_buffer **out, td_error *error) {
    *out = NULL;
    was_full = false;
    if (size > device->info.max_buffer_bytes)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "a tensor of %zu bytes is larger than %s can hold, which is %zu", size,
                       device->info.id, (size_t)device->info.max_buffer_bytes);
    td_account *account = td_account_current();
    if (!td_account_charge(account, capacity_for(device, size)))
        return td_out_of_memory(error);
    td_account_switch(NULL);
    td_status status = obtain(device, size, out, error);
    td_account_switch(account);
    was_full = status == TD_LIMIT_EXCEEDED && device->info.kind != TD_DEVICE_CPU;
    if (status == TD_OK)
        (*out)->account = account;
    else
        td_account_refund(account, capacity_for(device, size));
    return status;
}

bool td_device_was_full(void) {
    bool full = was_full;
    was_full = false;
    return full;
}

td_status td_buffer_borrow(td_device *cpu, td_bytes bytes, td_buffer **out, td_error *error) {
    *out = td_new(td_buffer, 1);
    if (!*out)
        return td_out_of_memory(error);
    **out = (td_buffer){.device = cpu,
                        .id = ++last_id,
                        .size = bytes.size,
                        .capacity = bytes.size,
                        .host = (void *)bytes.data,
                        .references = 1,
                        .borrowed = true};
    return TD_OK;
}

td_buffer *td_buffer_retain(td_buffer *buffer) {
    atomic_fetch_add_explicit(&buffer->references, 1, memory_order_relaxed);
    return buffer;
}

void td_buffer_release(td_buffer *buffer) {
    if (!buffer || atomic_fetch_sub(&buffer->references, 1) != 1)
        return;
    if (buffer->borrowed) {
        td_free(buffer);
        return;
    }
    td_device *device = buffer->device;
    td_buffer_pool *pool = &device->pool;
    td_account_refund(buffer->account, capacity_for(device, buffer->size));
    expose(buffer, 0);
    pthread_mutex_lock(&pool->lock);
    buffer->newer = NULL;
    buffer->older = pool->newest;
    *(pool->newest ? &pool->newest->newer : &pool->oldest) = buffer;
    pool->newest = buffer;
    pool->idle_count++;
    pool->idle_bytes += buffer->capacity;
    pool->busy_bytes -= buffer->capacity;
    pthread_mutex_unlock(&pool->lock);
    trim(device, false);
}

void td_device_close(td_device *device) {
    if (!device)
        return;
    td_buffer_pool_drain(device);
    device->calls->close(device);
}

/* The devices of one server. */
#include "sched/engine/engine.h"

#include "kernels/cpu/cpu.h"
#include "kernels/driver/driver.h"
#include "kernels/gpu/gpu.h"
#include "sched/measure/background.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { DRIVER_KINDS = 2, PER_KIND = (TD_MAX_DEVICES - 1) / DRIVER_KINDS };

static const char *const kind_names[] = {
    [TD_DEVICE_CPU] = "cpu", [TD_DEVICE_OPENCL] = "opencl", [TD_DEVICE_VULKAN] = "vulkan"};

const char *td_device_kind_name(td_device_kind kind) {
    return kind_names[kind];
}

typedef struct seat {
    pthread_mutex_t lock;
    /* The last is the current one. Lost ones stay, because tensors and plans may point to them. */
    TD_VECTOR(td_device *) devices;
    td_device *_Atomic current; /* these two are for reading without the lock */
    atomic_size_t restarts;
    char *absence; /* why there is no such device, once that is known */
} seat;

struct td_engine {
    td_device *cpu;
    td_cost_book *costs;
    td_calibration calibration;
    atomic_bool started_any;
    seat seats[DRIVER_KINDS][PER_KIND];
    pthread_mutex_t list_lock;
    td_device_list list;
};

td_status td_engine_create(int threads, td_engine **out, td_error *error) {
    td_engine *engine = td_new(td_engine, 1);
    td_status status = engine && (engine->costs = td_cost_book_create())
                           ? td_cpu_open(threads, &engine->cpu, error)
                           : td_out_of_memory(error);
    if (status != TD_OK) {
        td_engine_destroy(engine);
        engine = NULL;
    } else {
        engine->calibration.engine = engine;
    }
    *out = engine;
    return status;
}

void td_engine_destroy(td_engine *engine) {
    if (!engine)
        return;
    td_calibration_end(&engine->calibration);
    for (int kind = 0; kind < DRIVER_KINDS; kind++) {
        for (seat *at = engine->seats[kind]; at < engine->seats[kind] + PER_KIND; at++) {
            for (size_t i = 0; i < at->devices.count; i++)
                td_device_close(at->devices.items[i]);
            td_free(at->devices.items);
            td_free(at->absence);
        }
    }
    td_device_close(engine->cpu);
    td_cost_book_destroy(engine->costs);
    td_free(engine);
}

td_device *td_engine_cpu(const td_engine *engine) {
    return engine->cpu;
}

td_cost_book *td_engine_costs(const td_engine *engine) {
    return engine->costs;
}

void td_engine_note_work(td_engine *engine, double seconds) {
    td_calibration_note_work(&engine->calibration, seconds);
}

td_device *td_engine_running(td_engine *engine, td_device_name name) {
    return name.kind == TD_DEVICE_CPU
               ? engine->cpu
               : engine->seats[name.kind - TD_DEVICE_OPENCL][name.index].current;
}

bool td_engine_has_started_any(const td_engine *engine) {
    return engine->started_any;
}

const td_device_list *td_engine_devices(td_engine *engine) {
    pthread_mutex_lock(&engine->list_lock);
    td_device_list *list = &engine->list;
    if (list->count == 0) {
        list->devices[list->count++] = engine->cpu->info;
        for (td_device_kind kind = TD_DEVICE_OPENCL; kind <= TD_DEVICE_VULKAN; kind++) {
            td_error error;
            size_t count = 0;
            if (td_driver_list(kind, list->devices + list->count, PER_KIND, &count, &error) ==
                TD_OK)
                list->count += TD_MIN(count, (size_t)PER_KIND);
            else
                snprintf(list->notes[list->note_count++], sizeof list->notes[0], "%.511s",
                         error.message);
        }
    }
    pthread_mutex_unlock(&engine->list_lock);
    return list;
}

size_t td_engine_usage(td_engine *engine, td_device_usage *out) {
    size_t count = 0;
    out[count++] = (td_device_usage){engine->cpu->info.id, td_buffer_pool_used(engine->cpu)};
    for (int kind = 0; kind < DRIVER_KINDS; kind++) {
        for (seat *at = engine->seats[kind]; at < engine->seats[kind] + PER_KIND; at++) {
            td_device *device = at->current;
            if (device)
                out[count++] =
                    (td_device_usage){device->info.id, td_buffer_pool_used(device), at->restarts};
        }
    }
    return count;
}

uint64_t td_engine_host_memory(const td_engine *engine) {
    return engine->cpu->info.memory_bytes;
}

td_status td_device_name_parse(const char *text, td_device_name *out, td_error *error) {
    *out = (td_device_name){.automatic = !text || !strcmp(text, "auto")};
    if (out->automatic)
        return TD_OK;
    for (td_device_kind kind = 0; kind < TD_COUNT_OF(kind_names); kind++) {
        size_t length = strlen(kind_names[kind]);
        if (strncmp(text, kind_names[kind], length) != 0)
            continue;
        const char *rest = text + length;
        char last = kind == TD_DEVICE_CPU ? '0' : '0' + PER_KIND - 1;
        if (*rest && !(rest[0] == ':' && rest[1] >= '0' && rest[1] <= last && !rest[2]))
            break;
        out->kind = kind;
        out->index = *rest ? (uint32_t)(rest[1] - '0') : 0;
        return TD_OK;
    }
    return td_fail(error, TD_NOT_FOUND,
                   "there is no device '%.64s': use auto, cpu, or an opencl:N or vulkan:N that "
                   "`tensord devices` lists",
                   text);
}

/* For a GPU that other programs use too. */
static void limit_memory(td_device_info *info) {
    const char *text = getenv("TENSORD_DEVICE_MEMORY");
    double bytes = text ? strtod(text, NULL) : 0;
    if (bytes >= 1 && bytes < (double)info->memory_bytes)
        info->memory_bytes = (uint64_t)bytes;
}

static td_status fill_seat(seat *at, td_device_name name, td_error *error) {
    if (at->absence)
        return td_fail(error, TD_NOT_FOUND, "%s", at->absence);
    td_device *device = at->devices.count ? at->devices.items[at->devices.count - 1] : NULL;
    if (device && !device->calls->lost(device))
        return TD_OK;
    /* Plans and tensors give their things back to a lost device long after its loss. */
    for (size_t i = 0; i < at->devices.count; i++)
        if (at->devices.items[i]->calls->lost(at->devices.items[i]))
            td_buffer_pool_drain(at->devices.items[i]);
    if (!td_vector_reserve(&at->devices, 1))
        return td_out_of_memory(error);
    td_status status = td_gpu_open(name.kind, name.index, &device, error);
    if (status == TD_OK) {
        limit_memory(&device->info);
        at->restarts = at->devices.count;
        at->current = at->devices.items[at->devices.count++] = device;
    } else if (status == TD_NOT_FOUND && at->devices.count == 0) {
        at->absence = td_duplicate(error->message, strlen(error->message));
    }
    return status;
}

td_status td_engine_open(td_engine *engine, td_device_name name, td_device **out, td_error *error) {
    *out = engine->cpu;
    if (name.kind == TD_DEVICE_CPU)
        return TD_OK;
    seat *at = &engine->seats[name.kind - TD_DEVICE_OPENCL][name.index];
    pthread_mutex_lock(&at->lock);
    td_account *account = td_account_switch(NULL); /* a device is for everybody */
    td_status status = fill_seat(at, name, error);
    td_account_switch(account);
    if (status == TD_OK) {
        *out = at->current;
        engine->started_any = true;
    }
    pthread_mutex_unlock(&at->lock);
    return status;
}

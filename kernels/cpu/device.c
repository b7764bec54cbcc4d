/* The cpu device: its memory, its programs, and the packed weights that they share. */
#include "kernels/cpu/blas.h"
#include "kernels/cpu/cpu.h"
#include "kernels/cpu/launch.h"
#include "kernels/cpu/machine.h"
#include "kernels/cpu/peak.h"
#include "kernels/cpu/winograd.h"
#include "runtime/base/table.h"

#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

enum { LEAST_MAPPED = 128 << 10, HUGE_PAGE = 2 << 20, MAX_THREADS = 1024 };

typedef struct cpu_device {
    td_device device;
    const td_isa *isa;
    td_threads *threads;
    pthread_mutex_t lock; /* of `packings` and their users */
    td_table packings;
} cpu_device;

/* Everything that packed weights depend on. It has no padding, so that it can be hashed. */
typedef struct packing_key {
    uint64_t buffer;
    int64_t matrices, points, outputs, offset, shape[TD_MAX_RANK], strides[TD_MAX_RANK];
} packing_key;

typedef struct packing {
    packing_key key;
    td_buffer *buffer;
    size_t users;
} packing;

typedef struct cpu_step {
    td_command command;
    packing *weights;
} cpu_step;

typedef struct cpu_program {
    td_program program;
    size_t count;
    cpu_step steps[];
} cpu_program;

static size_t mapped_size(const td_buffer *buffer) {
    return TD_ROUND_UP(buffer->capacity, 1 << 16);
}

/* Large buffers start on a huge page. What is left after the last whole one stays in small pages.
 */
static void *map_huge(size_t size) {
    char *start =
        mmap(NULL, size + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED)
        return NULL;
    size_t lead = -(uintptr_t)start % HUGE_PAGE;
    if (lead)
        munmap(start, lead);
    munmap(start + lead + size, HUGE_PAGE - lead);
    madvise(start + lead, size, MADV_HUGEPAGE);
    return start + lead;
}

static void *map_buffer(size_t size) {
    if (size >= HUGE_PAGE)
        return map_huge(size);
    void *start = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return start == MAP_FAILED ? NULL : start;
}

/* Large buffers of ever new sizes would leave holes in malloc's heap that it never gives back. */
static td_status allocate_buffer(td_device *device, td_buffer *buffer, td_error *error) {
    (void)device;
    buffer->host = buffer->capacity < LEAST_MAPPED ? td_allocate_aligned(buffer->capacity)
                                                   : map_buffer(mapped_size(buffer));
    return buffer->host ? TD_OK : td_out_of_memory(error);
}

static void free_buffer(td_device *device, td_buffer *buffer) {
    (void)device;
    if (buffer->capacity < LEAST_MAPPED)
        td_free(buffer->host);
    else
        munmap(buffer->host, mapped_size(buffer));
}

static td_status write_buffer(td_device *device, td_buffer *buffer, size_t offset, const void *data,
                              size_t size, td_error *error) {
    (void)device, (void)error;
    if (size)
        memcpy((char *)buffer->host + offset, data, size);
    return TD_OK;
}

static td_status read_buffer(td_device *device, const td_buffer *buffer, size_t offset, void *data,
                             size_t size, td_error *error) {
    (void)device, (void)error;
    if (size)
        memcpy(data, (const char *)buffer->host + offset, size);
    return TD_OK;
}

static const char *declines(const td_device *device, const td_command *command) {
    (void)device, (void)command;
    return NULL;
}

static bool lost(const td_device *device) {
    (void)device;
    return false;
}

static td_status enter(td_device *device, const td_stop *stop, td_error *error,
                       td_cpu_context *out) {
    cpu_device *cpu = (cpu_device *)device;
    *out = (td_cpu_context){device, cpu->isa, cpu->threads,
                            stop,   error,    td_threads_borrow(cpu->threads)};
    return out->scratch ? TD_OK : td_out_of_memory(error);
}

static void leave(td_cpu_context *context) {
    td_cpu_release_temporaries(context, 0);
    td_threads_give_back(context->threads, context->scratch);
}

/* The memory of the slots comes from `pointers`, or else from `buffers`. */
static void bind(td_cpu_call *call, const td_command *command, void *const *pointers,
                 td_buffer *const *buffers) {
    call->primitive = command->primitive;
    call->settings = &command->settings;
    call->space = &command->space;
    call->expression = &command->expression;
    call->packed = NULL;
    call->input_count = command->input_count;
    for (int i = -1; i < command->input_count; i++) {
        const td_access *operand = i < 0 ? &command->output : &command->inputs[i];
        td_cpu_array *array = i < 0 ? &call->output : &call->inputs[i];
        *array = (td_cpu_array){NULL, operand->dtype, operand->view};
        if (operand->slot != TD_SLOT_IOTA && pointers)
            array->data = pointers[operand->slot];
        else if (operand->slot != TD_SLOT_IOTA && buffers && buffers[operand->slot])
            array->data = buffers[operand->slot]->host;
    }
}

static void release_packing(cpu_device *cpu, packing *weights) {
    if (!weights)
        return;
    pthread_mutex_lock(&cpu->lock);
    bool last = --weights->users == 0;
    if (last)
        td_table_remove(&cpu->packings, &weights->key, sizeof weights->key);
    pthread_mutex_unlock(&cpu->lock);
    if (last) {
        td_buffer_release(weights->buffer);
        td_free(weights);
    }
}

/* Takes a use of the packing with this key. If there is none, it is made from `buffer`, unless that
 * is NULL. */
static packing *share_packing(cpu_device *cpu, const packing_key *key, td_buffer *buffer) {
    pthread_mutex_lock(&cpu->lock);
    packing *weights = td_table_get(&cpu->packings, key, sizeof *key);
    if (!weights && buffer) {
        td_account *account = td_account_switch(NULL); /* the table is everybody's */
        weights = td_new(packing, 1);
        if (weights && td_table_put(&cpu->packings, key, sizeof *key, weights)) {
            *weights = (packing){*key, td_buffer_retain(buffer)};
        } else {
            td_free(weights);
            weights = NULL;
        }
        td_account_switch(account);
    }
    if (weights)
        weights->users++;
    pthread_mutex_unlock(&cpu->lock);
    return weights;
}

static td_status pack_ahead(td_cpu_context *context, cpu_step *step, td_buffer *const *constants) {
    const td_command *command = &step->command;
    bool matmul = command->primitive == TD_MATMUL;
    if ((!matmul && command->primitive != TD_CONVOLVE) || !constants ||
        !constants[command->inputs[1].slot])
        return TD_OK;
    td_cpu_call call;
    td_weights weights;
    bind(&call, command, NULL, constants);
    if (matmul ? !td_matmul_weights(&call, &weights) : !td_convolution_weights(&call, &weights))
        return TD_OK;
    /* Axes of size 1 are left out, so that a new batch shape finds the same key. */
    td_plane plane = td_plane_of(&weights.array);
    packing_key key = {constants[command->inputs[1].slot]->id,
                       weights.matrices,
                       td_patch_size(weights.form),
                       weights.form.outputs,
                       plane.rows.offset,
                       {weights.columns},
                       {plane.column_stride}};
    memcpy(key.shape + 1, plane.rows.shape, (size_t)plane.rows.rank * sizeof(int64_t));
    memcpy(key.strides + 1, plane.rows.strides, (size_t)plane.rows.rank * sizeof(int64_t));
    cpu_device *cpu = (cpu_device *)context->device;
    step->weights = share_packing(cpu, &key, NULL);
    if (step->weights)
        return TD_OK;
    const float *packed;
    TD_TRY(td_cpu_pack(context, &weights, &packed));
    if (packed)
        step->weights =
            share_packing(cpu, &key, context->temporaries[context->temporary_count - 1]);
    td_cpu_release_temporaries(context, 0);
    return step->weights || !packed ? TD_OK : td_out_of_memory(context->error);
}

static void discard(td_device *device, td_program *program) {
    cpu_program *own = (cpu_program *)program;
    for (size_t i = 0; own && i < own->count; i++)
        release_packing((cpu_device *)device, own->steps[i].weights);
    td_free(own);
}

/* Only weights are worth preparing: planning a command takes about a microsecond. */
static td_status prepare(td_device *device, const td_command_list *list, td_program **out,
                         td_error *error) {
    *out = NULL;
    td_cpu_context context;
    TD_TRY(enter(device, NULL, error, &context));
    cpu_program *program = td_allocate(1, sizeof *program + list->count * sizeof(cpu_step));
    td_status status = program ? TD_OK : td_out_of_memory(error);
    while (status == TD_OK && program->count < list->count) {
        cpu_step *step = &program->steps[program->count];
        step->command = list->commands[program->count++];
        status = pack_ahead(&context, step, list->constants);
    }
    leave(&context);
    if (status == TD_OK)
        *out = &program->program;
    else
        discard(device, (td_program *)program);
    return status;
}

static td_status run_program(td_device *device, td_program *program, td_run *run, td_error *error) {
    const cpu_program *own = (const cpu_program *)program;
    td_cpu_context context;
    TD_TRY(enter(device, run->stop, error, &context));
    td_status status = td_stop_check(run->stop, error);
    for (size_t i = 0; status == TD_OK && i < own->count; i++) {
        const cpu_step *step = &own->steps[i];
        double start = run->seconds ? td_now() : 0;
        td_cpu_call call;
        bind(&call, &step->command, NULL, run->slots);
        call.packed = step->weights ? step->weights->buffer->host : NULL;
        status = td_cpu_dispatch(&context, &call);
        if (status != TD_OK)
            run->failed = i;
        else
            status = td_stop_check(run->stop, error);
        if (run->seconds)
            run->seconds[i] = td_now() - start;
    }
    leave(&context);
    return status;
}

static td_status launch_kernel(td_device *device, td_kernel_launch *launch, td_error *error) {
    td_cpu_context context;
    TD_TRY(enter(device, launch->stop, error, &context));
    td_status status = td_cpu_launch(&context, launch);
    leave(&context);
    return status;
}

static td_status peak(td_device *device, td_peak_run *run, td_error *error) {
    td_cpu_context context;
    TD_TRY(enter(device, run->stop, error, &context));
    td_status status = td_cpu_peak(&context, run);
    leave(&context);
    return status;
}

td_status td_cpu_execute(td_device *cpu, const td_command *command, void *const *slots,
                         td_error *error) {
    td_cpu_context context;
    TD_TRY(enter(cpu, NULL, error, &context));
    td_cpu_call call;
    bind(&call, command, slots, NULL);
    td_status status = td_cpu_dispatch(&context, &call);
    leave(&context);
    return status;
}

static void close_device(td_device *device) {
    cpu_device *cpu = (cpu_device *)device;
    td_threads_destroy(cpu->threads);
    td_table_free(&cpu->packings);
    td_free(cpu);
}

td_status td_cpu_open(int threads, td_device **out, td_error *error) {
    static const td_device_calls calls = {
        .allocate = allocate_buffer,
        .free = free_buffer,
        .write = write_buffer,
        .read = read_buffer,
        .declines = declines,
        .prepare = prepare,
        .run = run_program,
        .discard = discard,
        .launch = launch_kernel,
        .peak = peak,
        .lost = lost,
        .close = close_device,
    };
    *out = NULL;
    if (threads < 0 || threads > MAX_THREADS)
        return td_fail(
            error, TD_INVALID_ARGUMENT,
            "the number of threads must be from 1 to %d, or 0 for one on each core, not %d",
            MAX_THREADS, threads);
    const td_isa *isa;
    const char *core;
    TD_TRY(td_machine_isa(&isa, error));
    TD_TRY(td_blas_load(&core, error));
    cpu_device *cpu = td_new(cpu_device, 1);
    if (!cpu)
        return td_out_of_memory(error);
    threads = threads ? threads : td_machine_cores();
    uint64_t memory = td_machine_memory();
    cpu->isa = isa;
    cpu->device.calls = &calls;
    td_device_info *info = &cpu->device.info;
    *info = (td_device_info){TD_DEVICE_CPU,
                             "cpu",
                             .compute_units = (uint32_t)threads,
                             .memory_bytes = memory,
                             .max_buffer_bytes = memory,
                             .max_buffers = TD_MAX_INPUTS + 1};
    td_machine_name(info->name, sizeof info->name);
    snprintf(info->driver, sizeof info->driver, "%s, OpenBLAS %s", isa->name, core);
    td_status status = td_threads_create(threads, &cpu->threads, error);
    if (status == TD_OK)
        *out = &cpu->device;
    else
        close_device(&cpu->device);
    return status;
}

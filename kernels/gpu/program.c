/* Programs: a batch of launches, with the kernels, scratch memory and packed constants it needs. */
#include "kernels/gpu/lower.h"
#include "kernels/gpu/tuning/tuner.h"

#include <string.h>

#define NO_FAULT UINT32_MAX

typedef struct packed_constant {
    td_buffer *buffer;
    td_text key;
    size_t holders;
} packed_constant;

/* A slot after the caller's: a packed constant, or else `size` bytes that each run takes anew. */
typedef struct own_slot {
    packed_constant *constant;
    size_t size;
} own_slot;

typedef struct command_note {
    td_primitive primitive;
    size_t launches;
    size_t first_kernel, kernel_count; /* those that each run launches, or that packed a constant */
    int64_t indexed_size;
} command_note;

struct td_gpu_program {
    td_program program;
    td_gpu *gpu;
    uint64_t batch;
    size_t slot_count, command_count;
    command_note *commands;
    uint32_t fault_slot; /* holds the first command that met a bad index; 0 if none can */
    TD_VECTOR(own_slot) own;
    TD_VECTOR(uint32_t) scratch; /* the slots that each command's scratch buffers take in turn */
    TD_VECTOR(td_kernel *) kernels;
    TD_VECTOR(td_launch) launches;
    td_text parameters;
};

static bool building(const td_lowering *lowering) {
    return lowering->program && lowering->status == TD_OK && !lowering->declined;
}

static void decline(td_lowering *lowering, const char *reason) {
    if (!lowering->declined)
        lowering->declined = reason;
}

static uint32_t add_slot(td_lowering *lowering, own_slot slot) {
    td_gpu_program *program = lowering->program;
    if (!td_vector_push(&program->own, slot))
        lowering->status = td_out_of_memory(lowering->error);
    return (uint32_t)(program->slot_count + program->own.count - 1);
}

uint32_t td_lower_scratch(td_lowering *lowering, td_dtype dtype, int64_t count) {
    size_t size = (size_t)count * td_dtype_size(dtype);
    if (count > TD_MAX_POSITION || size > lowering->gpu->device.info.max_buffer_bytes)
        decline(lowering, "its working memory is larger than one of the device's buffers");
    uint32_t turn = lowering->scratch_count++;
    td_gpu_program *program = lowering->program;
    if (building(lowering) && turn == program->scratch.count &&
        !td_vector_push(&program->scratch, add_slot(lowering, (own_slot){0})))
        lowering->status = td_out_of_memory(lowering->error);
    if (!building(lowering))
        return TD_SLOT_IOTA - 2 - turn; /* like no other slot */
    own_slot *slot = &program->own.items[program->scratch.items[turn] - program->slot_count];
    slot->size = TD_MAX(slot->size, size);
    return program->scratch.items[turn];
}

void td_lower_index_check(td_lowering *lowering, td_source *source, int64_t size) {
    uint32_t slot = TD_SLOT_IOTA - 1;
    if (building(lowering)) {
        td_gpu_program *program = lowering->program;
        if (!program->fault_slot)
            program->fault_slot = add_slot(lowering, (own_slot){.size = sizeof(uint32_t)});
        program->commands[lowering->command].indexed_size = size;
        slot = program->fault_slot;
    }
    td_source_buffer(source, "fault", slot, TD_UINT32, true);
    td_source_print(source, "#define report_bad_index() atomic_lower(buffer_fault[0], WORD(%u))\n",
                    td_source_word(source, (uint32_t)lowering->command));
}

/* Checks a launch against the device, and folds its groups over two axes if one is too short. */
static td_launch shape_launch(td_lowering *lowering, const td_source *source, td_grid grid) {
    const td_driver_info *limits = lowering->gpu->limits;
    int64_t groups = TD_MAX(TD_DIVIDE_UP(grid.items, source->group_size[0]), 1);
    int64_t folds = TD_DIVIDE_UP(groups, limits->max_groups[0]);
    decline(lowering, source->declined);
    if (grid.items > TD_MAX_POSITION || folds > limits->max_groups[1])
        decline(lowering, "it needs more work-items than the device can launch");
    if (limits->max_iterations && grid.loops > limits->max_iterations / 2)
        decline(lowering, "its loops are so long that this driver might cut them short");
    td_launch launch = {.groups = {(uint32_t)TD_DIVIDE_UP(groups, folds), (uint32_t)folds, 1},
                        .parameter_bytes = TD_ROUND_UP(source->parameter_count, 4) * 4,
                        .work = grid.work};
    for (uint32_t i = 0; i < source->binding_count; i++)
        launch.slots[i] = source->bindings[i].slot;
    return launch;
}

static td_status hold_kernel(td_gpu_program *program, const td_source *source, const char *skeleton,
                             uint64_t *out, td_error *error) {
    if (!td_vector_reserve(&program->kernels, 1))
        return td_out_of_memory(error);
    td_text text = {0};
    td_source_finish(source, skeleton, &text);
    td_kernel_source whole = {text.data, source->binding_count, {source->group_size[0], 1, 1}};
    for (uint32_t i = 0; i < source->binding_count; i++)
        whole.texel_buffers |= (uint32_t)source->bindings[i].texels << i;
    td_kernel *kernel = NULL;
    td_status status = td_text_check(&text, error);
    if (status == TD_OK)
        status = td_kernel_acquire(&program->gpu->kernels, &whole, &program->program.compiled,
                                   &kernel, error);
    td_text_free(&text);
    TD_TRY(status);
    program->kernels.items[program->kernels.count++] = kernel;
    *out = kernel->handle;
    return TD_OK;
}

void td_lower_launch(td_lowering *lowering, td_source *source, td_grid grid) {
    td_launch launch = shape_launch(lowering, source, grid);
    if (!building(lowering))
        return;
    td_gpu_program *program = lowering->program;
    lowering->status = hold_kernel(program, source, grid.skeleton, &launch.kernel, lowering->error);
    launch.parameter_offset = (uint32_t)program->parameters.size;
    td_text_append(&program->parameters, source->parameters, launch.parameter_bytes);
    if (lowering->status == TD_OK && !td_vector_push(&program->launches, launch))
        lowering->status = td_out_of_memory(lowering->error);
    program->commands[lowering->command].launches++;
}

static td_status run_once(td_gpu *gpu, const td_launch *launch, const td_source *source,
                          const uint64_t buffers[2], td_error *error) {
    uint64_t batch;
    td_bytes parameters = {(const uint8_t *)source->parameters, launch->parameter_bytes};
    TD_TRY(td_driver_record(gpu->driver, launch, 1, parameters, &batch, error));
    td_status status = td_driver_run(gpu->driver, batch, buffers, 2, NULL, NULL, error);
    td_driver_free(gpu->driver, batch);
    return status;
}

static void free_constant(packed_constant *constant) {
    td_buffer_release(constant->buffer);
    td_text_free(&constant->key);
    td_free(constant);
}

/* Finds or makes what `launch` makes of `input`. The caller holds packed_lock. */
static td_status hold_constant(td_gpu *gpu, const td_buffer *input, const td_source *source,
                               const td_launch *launch, size_t size, packed_constant **out,
                               td_error *error) {
    packed_constant *made = td_new(packed_constant, 1), *found = NULL;
    if (!made)
        return td_out_of_memory(error);
    td_text *key = &made->key;
    td_text_append(key, &input->id, sizeof input->id);
    td_text_append(key, &launch->kernel, sizeof launch->kernel);
    td_text_append(key, source->parameters, launch->parameter_bytes);
    td_status status = td_text_check(key, error);
    if (status == TD_OK && !(found = td_table_get(&gpu->packed, key->data, key->size))) {
        status = td_buffer_create(&gpu->device, size, &made->buffer, error);
        if (status == TD_OK)
            status = run_once(gpu, launch, source,
                              (uint64_t[]){input->handle, made->buffer->handle}, error);
        if (status == TD_OK && !td_table_put(&gpu->packed, key->data, key->size, made))
            status = td_out_of_memory(error);
    }
    if (status != TD_OK || found)
        free_constant(made);
    TD_TRY(status);
    *out = found ? found : made;
    (*out)->holders++;
    return TD_OK;
}

uint32_t td_lower_repack(td_lowering *lowering, td_source *source, td_grid grid, int64_t count) {
    td_binding *from = &source->bindings[0], *to = &source->bindings[1];
    const td_command_list *list = lowering->list;
    if (!building(lowering) || !list->constants || from->slot >= list->slot_count ||
        !list->constants[from->slot]) {
        to->slot = td_lower_scratch(lowering, to->dtype, count);
        td_lower_launch(lowering, source, grid);
        return to->slot;
    }
    td_gpu_program *program = lowering->program;
    td_launch launch = shape_launch(lowering, source, grid);
    launch.slots[0] = 0;
    launch.slots[1] = 1;
    uint32_t slot = add_slot(lowering, (own_slot){0});
    if (building(lowering))
        lowering->status =
            hold_kernel(program, source, grid.skeleton, &launch.kernel, lowering->error);
    if (building(lowering)) {
        pthread_mutex_lock(&program->gpu->packed_lock);
        lowering->status =
            hold_constant(program->gpu, list->constants[from->slot], source, &launch,
                          (size_t)count * td_dtype_size(to->dtype),
                          &program->own.items[program->own.count - 1].constant, lowering->error);
        pthread_mutex_unlock(&program->gpu->packed_lock);
    }
    return slot;
}

const char *td_gpu_declines(const td_device *device, const td_command *command) {
    td_lowering lowering = {.gpu = (const td_gpu *)device};
    td_lower_command(&lowering, command);
    return lowering.declined;
}

static td_status build(td_gpu_program *program, const td_command_list *list, td_error *error) {
    program->commands = td_new(command_note, list->count);
    if (!program->commands)
        return td_out_of_memory(error);
    for (size_t i = 0; i < list->count; i++) {
        td_lowering lowering = {
            .gpu = program->gpu, .program = program, .list = list, .command = i, .error = error};
        program->commands[i].primitive = list->commands[i].primitive;
        program->commands[i].first_kernel = program->kernels.count;
        td_lower_command(&lowering, &list->commands[i]);
        program->commands[i].kernel_count =
            program->kernels.count - program->commands[i].first_kernel;
        TD_TRY(lowering.status);
        td_tuner_note(program->gpu->tuner, lowering.shapes);
        if (lowering.declined)
            return td_fail(error, TD_UNSUPPORTED, "%s cannot run this %s: %s",
                           program->gpu->device.info.id,
                           td_primitive_name(list->commands[i].primitive), lowering.declined);
    }
    TD_TRY(td_text_check(&program->parameters, error));
    if (!program->launches.count)
        return TD_OK;
    return td_driver_record(program->gpu->driver, program->launches.items, program->launches.count,
                            td_text_bytes(&program->parameters), &program->batch, error);
}

td_status td_gpu_prepare(td_device *device, const td_command_list *list, td_program **out,
                         td_error *error) {
    *out = NULL;
    td_gpu_program *program = td_new(td_gpu_program, 1);
    if (!program)
        return td_out_of_memory(error);
    program->gpu = (td_gpu *)device;
    program->slot_count = list->slot_count;
    program->command_count = list->count;
    td_status status = build(program, list, error);
    if (status == TD_OK)
        *out = &program->program;
    else
        td_gpu_discard(device, &program->program);
    return status;
}

void td_gpu_discard(td_device *device, td_program *base) {
    td_gpu *gpu = (td_gpu *)device;
    td_gpu_program *program = (td_gpu_program *)base;
    if (!program)
        return;
    if (program->batch)
        td_driver_free(gpu->driver, program->batch);
    pthread_mutex_lock(&gpu->packed_lock);
    for (size_t i = 0; i < program->own.count; i++) {
        packed_constant *constant = program->own.items[i].constant;
        if (constant && --constant->holders == 0)
            free_constant(td_table_remove(&gpu->packed, constant->key.data, constant->key.size));
    }
    pthread_mutex_unlock(&gpu->packed_lock);
    for (size_t i = 0; i < program->kernels.count; i++)
        td_kernel_release(&gpu->kernels, program->kernels.items[i]);
    td_free(program->commands);
    td_free(program->own.items);
    td_free(program->scratch.items);
    td_free(program->kernels.items);
    td_free(program->launches.items);
    td_text_free(&program->parameters);
    td_free(program);
}

void td_gpu_print_source(td_device *device, const td_program *base, size_t command, td_text *out) {
    (void)device;
    const td_gpu_program *program = (const td_gpu_program *)base;
    const command_note *note = &program->commands[command];
    for (size_t i = 0; i < note->kernel_count; i++) {
        td_kernel *const *kernels = &program->kernels.items[note->first_kernel];
        size_t first_use = 0;
        while (kernels[first_use] != kernels[i])
            first_use++;
        if (first_use == i)
            td_text_print(out, "%s%s", i ? "\n// The step's next kernel.\n" : "",
                          kernels[i]->source);
    }
}

/* What one run needs for itself, since several may be under way. */
typedef struct run_memory {
    uint64_t *handles;
    td_buffer **own;
    double *seconds; /* of each launch */
} run_memory;

static td_status fill_slots(const td_gpu_program *program, const td_run *run, run_memory *memory,
                            td_error *error) {
    for (size_t i = 0; i < program->slot_count; i++)
        memory->handles[i] = run->slots[i] ? run->slots[i]->handle : 0;
    for (size_t i = 0; i < program->own.count; i++) {
        const own_slot *slot = &program->own.items[i];
        if (slot->constant)
            memory->own[i] = td_buffer_retain(slot->constant->buffer);
        else
            TD_TRY(td_buffer_create(&program->gpu->device, slot->size, &memory->own[i], error));
        memory->handles[program->slot_count + i] = memory->own[i]->handle;
    }
    return TD_OK;
}

static td_status execute(const td_gpu_program *program, td_run *run, run_memory *memory,
                         td_error *error) {
    td_driver *driver = program->gpu->driver;
    TD_TRY(fill_slots(program, run, memory, error));
    uint32_t fault = NO_FAULT;
    uint64_t fault_buffer = memory->handles[program->fault_slot];
    if (program->fault_slot)
        TD_TRY(td_driver_write(driver, fault_buffer, 0, &fault, sizeof fault, error));
    TD_TRY(td_driver_run(driver, program->batch, memory->handles,
                         program->slot_count + program->own.count, run->stop, memory->seconds,
                         error));
    for (size_t i = 0, launch = 0; run->seconds && i < program->command_count; i++) {
        run->seconds[i] = 0;
        for (size_t j = 0; j < program->commands[i].launches; j++)
            run->seconds[i] += memory->seconds[launch++];
    }
    if (program->fault_slot)
        TD_TRY(td_driver_read(driver, fault_buffer, 0, &fault, sizeof fault, error));
    if (fault >= program->command_count)
        return TD_OK;
    run->failed = fault;
    return td_trap(error, TD_FAULT_INDEX, "%s: an index is out of range for an axis of size %lld",
                   td_primitive_name(program->commands[fault].primitive),
                   (long long)program->commands[fault].indexed_size);
}

td_status td_gpu_run(td_device *device, td_program *base, td_run *run, td_error *error) {
    (void)device;
    const td_gpu_program *program = (const td_gpu_program *)base;
    if (!program->batch)
        return TD_OK;
    run_memory memory = {td_new(uint64_t, program->slot_count + program->own.count),
                         td_new(td_buffer *, program->own.count),
                         run->seconds ? td_new(double, program->launches.count) : NULL};
    td_status status = memory.handles && memory.own && (memory.seconds || !run->seconds)
                           ? execute(program, run, &memory, error)
                           : td_out_of_memory(error);
    for (size_t i = 0; memory.own && i < program->own.count; i++)
        td_buffer_release(memory.own[i]);
    td_free(memory.handles);
    td_free(memory.own);
    td_free(memory.seconds);
    return status;
}

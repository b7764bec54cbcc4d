/* Making, keeping and submitting the variants of bytecode kernels. */
#include "kernels/gpu/bytecode/variant.h"

#include "kernels/gpu/texts.h"
#include "runtime/base/account.h"
#include "runtime/module/format.h"

enum { CACHED_FLOWS = 64, CACHED_VARIANTS = 256 };

typedef struct td_recording {
    uint64_t batch;
    td_variant_run run;
} td_recording;

static void destroy_flow(void *owner, td_shelved *thing) {
    (void)owner;
    td_flow_free(&((td_shelved_flow *)thing)->flow);
    td_free(thing);
}

static void forget(td_gpu *gpu, td_recording *recording) {
    if (recording)
        td_driver_free(gpu->driver, recording->batch);
    td_free(recording);
}

static void destroy_variant(void *owner, td_shelved *thing) {
    td_gpu *gpu = owner;
    td_variant *variant = (td_variant *)thing;
    forget(gpu, variant->last);
    td_kernel_release(&gpu->kernels, variant->kernel);
    td_free(variant);
}

void td_bytecode_caches_begin(td_gpu *gpu) {
    gpu->flows = (td_shelf){.limit = CACHED_FLOWS, .destroy = destroy_flow};
    gpu->variants = (td_shelf){.limit = CACHED_VARIANTS, .destroy = destroy_variant, .owner = gpu};
}

void td_bytecode_caches_free(td_gpu *gpu) {
    td_shelf_free(&gpu->flows);
    td_shelf_free(&gpu->variants);
}

static void begin_key(const td_kernel_launch *launch, td_text *key) {
    td_text_append(key,
                   td_module_bytes(launch->module).data + offsetof(td_module_header, content_hash),
                   sizeof(td_hash));
    td_text_append(key, &launch->function, sizeof launch->function);
}

/* Frees the key. */
static td_status acquire(td_shelf *shelf, td_text *key, td_shelf_maker *make, void *request,
                         td_shelved **out, td_error *error) {
    *out = NULL;
    td_status status = td_text_check(key, error);
    if (status == TD_OK)
        status = td_shelf_acquire(shelf, td_text_bytes(key), make, request, out, error);
    td_text_free(key);
    return status;
}

static td_status make_flow(void *request, td_shelved **out, td_error *error) {
    const td_kernel_launch *launch = request;
    td_shelved_flow *made = td_new(td_shelved_flow, 1);
    if (!made)
        return td_out_of_memory(error);
    td_flow *flow = &made->flow;
    if (!td_flow_inline(flow, launch->module, launch->function) ||
        (!flow->declined && !td_flow_order(flow)) ||
        (!flow->declined && !td_flow_name_values(flow)) ||
        (!flow->declined && !td_flow_find_uses(flow))) {
        destroy_flow(NULL, &made->shelved);
        return td_out_of_memory(error);
    }
    *out = &made->shelved;
    return TD_OK;
}

td_status td_flow_acquire(td_gpu *gpu, const td_kernel_launch *launch, td_shelved_flow **out,
                          td_error *error) {
    td_text key = {0};
    begin_key(launch, &key);
    td_shelved *flow;
    td_status status = acquire(&gpu->flows, &key, make_flow, (void *)launch, &flow, error);
    *out = (td_shelved_flow *)flow;
    return status;
}

typedef struct variant_request {
    td_gpu *gpu;
    td_printer printer;
    uint32_t compiled;
} variant_request;

static td_status compile(variant_request *request, const td_source *source, td_variant *variant,
                         td_error *error) {
    td_text text = {0};
    td_source_finish(source, td_text_bytecode, &text);
    td_kernel_source whole = {text.data, source->binding_count};
    memcpy(whole.group_size, source->group_size, sizeof whole.group_size);
    TD_TRY(td_text_check(&text, error));
    td_status status = td_kernel_acquire(&request->gpu->kernels, &whole, &request->compiled,
                                         &variant->kernel, error);
    td_text_free(&text);
    TD_TRY(status);
    variant->launch = (td_launch){.kernel = variant->kernel->handle,
                                  .parameter_bytes = TD_ROUND_UP(source->parameter_count, 4) * 4};
    for (uint32_t i = 0; i < source->binding_count; i++) {
        variant->launch.slots[i] = source->bindings[i].slot;
        variant->reports |= source->bindings[i].slot == 0;
    }
    return TD_OK;
}

static td_status make_variant(void *context, td_shelved **out, td_error *error) {
    variant_request *request = context;
    td_variant *variant = td_new(td_variant, 1);
    if (!variant)
        return td_out_of_memory(error);
    td_source source = {.driver = request->gpu->limits};
    td_printer printer = request->printer;
    printer.source = &source;
    td_print_kernel(&printer);
    variant->declined = source.declined;
    td_status status = variant->declined ? TD_OK : compile(request, &source, variant, error);
    td_text_free(&source.definitions);
    if (status == TD_OK)
        *out = &variant->shelved;
    else
        td_free(variant);
    return status;
}

td_status td_variant_acquire(td_gpu *gpu, const td_printer *wanted, uint32_t *compiled,
                             td_variant **out, td_error *error) {
    td_text key = {0};
    begin_key(wanted->launch, &key);
    td_text_append(&key, wanted->form, sizeof *wanted->form);
    td_text_append(&key, wanted->doubts, wanted->flow->nodes.count);
    td_text_append(&key, wanted->slots, wanted->flow->arrays.count * sizeof *wanted->slots);
    variant_request request = {gpu, *wanted};
    td_shelved *variant;
    td_status status = acquire(&gpu->variants, &key, make_variant, &request, &variant, error);
    *compiled += request.compiled;
    *out = (td_variant *)variant;
    return status;
}

static td_status record(td_gpu *gpu, const td_variant *variant, const td_variant_run *run,
                        td_recording **out, td_error *error) {
    td_account *account = td_account_switch(NULL); /* it stays for later callers */
    *out = td_new(td_recording, 1);
    td_account_switch(account);
    if (!*out)
        return td_out_of_memory(error);
    (*out)->run = *run;
    td_launch launch = variant->launch;
    memcpy(launch.groups, run->groups, sizeof launch.groups);
    td_bytes parameters = {(const uint8_t *)run->parameters, launch.parameter_bytes};
    return td_driver_record(gpu->driver, &launch, 1, parameters, &(*out)->batch, error);
}

td_status td_variant_submit(td_gpu *gpu, td_variant *variant, const td_variant_run *run,
                            const uint64_t *buffers, size_t slot_count, const td_stop *stop,
                            td_error *error) {
    td_recording *recording = atomic_exchange(&variant->last, NULL);
    td_status status = TD_OK;
    if (!recording ||
        memcmp(&recording->run, run, sizeof run->groups + variant->launch.parameter_bytes) != 0) {
        forget(gpu, recording);
        status = record(gpu, variant, run, &recording, error);
    }
    if (status == TD_OK)
        status =
            td_driver_run(gpu->driver, recording->batch, buffers, slot_count, stop, NULL, error);
    forget(gpu, status == TD_OK ? atomic_exchange(&variant->last, recording) : recording);
    return status;
}

/* What workers do for each kind of job. */
#include "proto/server/job.h"
#include "proto/wire/catalog.h"
#include "runtime/vm/call.h"

#include <malloc.h>
#include <string.h>

enum {
    SLICE_UNITS = 1 << 20,    /* a millisecond or so of scalar code */
    RESULT_BYTES = 256 << 20, /* more than any header can carry */
    ATTEMPT_UNITS = 4000,     /* less than waking a worker takes */
    ATTEMPT_BYTES = 64 << 10,
    ATTEMPT_ARGUMENTS = 32,
    TRIMMED_BYTES = 8 << 20,
};

/* ---- Calls ---- */

static void write_result(td_job *job) {
    td_account *account = td_account_switch(NULL); /* a reply is charged when it is whole */
    job->reply.loan = td_result_loan(job);
    td_put_result(&job->reply, &job->result, job->options.report);
    td_account_switch(account);
}

/* A long reply is better written without the lock, but handles are issued under it. */
void td_result_write(td_job *job) {
    if (job->kept.count == 0)
        write_result(job);
}

static bool has_tensors(const td_signature *signature) {
    for (uint32_t i = 0; i < signature->parameter_count; i++)
        if (signature->parameters[i].type->holds_tensor)
            return true;
    return signature->returns->holds_tensor;
}

/* Without a host, a call has no effect but its result. So if it fails for any reason, the tight
 * limits included, a worker can run it afresh. */
bool td_call_attempt(td_job *job, const td_module *module) {
    const td_signature *signature = td_module_signature(module, job->function);
    const char *device = job->options.device;
    if (job->argument_count > ATTEMPT_ARGUMENTS || has_tensors(signature) ||
        (strcmp(device, "auto") != 0 && strcmp(device, "cpu") != 0))
        return false;
    job->heap.limit = TD_MIN(ATTEMPT_BYTES, job->limits.call_memory);
    td_services services = {{.room = 1}}; /* only to notice output */
    td_call_options options = {.heap = &job->heap,
                               .services = &services,
                               .budget = TD_MIN(ATTEMPT_UNITS, job->options.budget),
                               .max_depth = (uint32_t)job->limits.call_depth};
    double start = td_now();
    td_error ignored;
    td_value *arguments, result;
    td_call *call = NULL;
    bool finished = false;
    bool done =
        td_arguments_import(job, signature, &arguments, &ignored) == TD_OK &&
        td_call_create(module, job->function, arguments, &options, &call, &ignored) == TD_OK &&
        td_call_run(call, ATTEMPT_UNITS, &finished, &result, &ignored) == TD_OK && finished;
    if (done) {
        done = !services.outbox.cut &&
               td_result_export(job, signature->returns, result, ATTEMPT_BYTES, &ignored) == TD_OK;
        td_value_release(signature->returns, result);
    }
    if (done) {
        job->result.units = td_call_units(call);
        job->result.seconds = td_now() - start;
    }
    td_call_destroy(call);
    td_outbox_clear(&services.outbox);
    if (done)
        td_result_write(job);
    return done;
}

static td_status call_foreign(void *context, td_foreign_call *call, td_error *error) {
    const td_job *job = context;
    return td_foreign_invoke(job->server->foreign, job->foreign, call, error);
}

static td_status start_task(td_job *job, const td_signature *signature, const td_stop *stop,
                            td_error *error) {
    job->heap.limit = job->limits.call_memory;
    job->services.call_foreign = call_foreign;
    job->services.context = job;
    td_value *arguments;
    TD_TRY(td_arguments_import(job, signature, &arguments, error));
    td_task_options options = {.device = job->options.device,
                               .strict = job->options.strict,
                               .report = job->options.report,
                               .trace = job->options.trace,
                               .keep = job->options.keep,
                               .native = job->rights & TD_RIGHT_NATIVE,
                               .budget = job->options.budget,
                               .max_depth = (uint32_t)job->limits.call_depth,
                               .heap = &job->heap,
                               .stop = stop,
                               .services = &job->services};
    return td_task_create(job->instance, job->function, arguments, &options, &job->task, error);
}

static const char *keep_text(td_job *job, const char *text) {
    text = text ? text : "";
    return td_arena_copy(&job->message.arena, text, strlen(text), 1);
}

static td_status keep_report(td_job *job, uint64_t fetched, td_error *error) {
    const td_report *report = td_task_report(job->task);
    td_result_step *steps = td_arena_new(&job->message.arena, td_result_step, report->step_count);
    if (!steps)
        return td_out_of_memory(error);
    for (size_t i = 0; i < report->step_count; i++) {
        const td_report_step *step = &report->steps[i];
        steps[i] = (td_result_step){keep_text(job, step->device),
                                    keep_text(job, step->operations),
                                    keep_text(job, step->reason),
                                    step->runs,
                                    step->seconds,
                                    step->bytes,
                                    step->source ? keep_text(job, step->source) : NULL};
        if (!steps[i].device || !steps[i].operations || !steps[i].reason ||
            !steps[i].source != !step->source)
            return td_out_of_memory(error);
    }
    job->result = (td_result){job->result.value,
                              report->units,
                              report->seconds,
                              report->planned,
                              report->compiled,
                              report->step_count,
                              steps,
                              report->memory,
                              report->transferred + fetched,
                              report->event_count,
                              td_arena_copy(&job->message.arena, report->events,
                                            report->event_count, sizeof *report->events)};
    return job->result.events ? TD_OK : td_out_of_memory(error);
}

static td_status advance(td_job *job, const td_stop *stop, bool *finished, td_error *error) {
    const td_signature *signature =
        td_module_signature(td_instance_module(job->instance), job->function);
    if (!job->task)
        TD_TRY(start_task(job, signature, stop, error));
    td_value result;
    TD_TRY(td_task_run(job->task, SLICE_UNITS, finished, &result, error));
    if (!*finished)
        return TD_OK;
    uint64_t before = td_bytes_transferred();
    td_status status = td_result_export(job, signature->returns, result, RESULT_BYTES, error);
    td_value_release(signature->returns, result);
    TD_TRY(status);
    return job->options.report ? keep_report(job, td_bytes_transferred() - before, error) : TD_OK;
}

td_status td_call_advance(td_job *job, const td_stop *stop, bool *finished, td_error *error) {
    td_server *server = job->server;
    server->calls_running++;
    td_status status = advance(job, stop, finished, error);
    server->last_call = td_now();
    server->calls_running--;
    return status;
}

static td_status run_call(td_job *job, bool *finished, td_error *error) {
    TD_TRY(td_call_advance(job, &job->stop, finished, error));
    if (*finished)
        td_result_write(job);
    return TD_OK;
}

td_status td_result_answer(td_job *job, td_writer *reply, td_error *error) {
    td_status status = TD_OK;
    size_t added = 0;
    while (status == TD_OK && added < job->kept.count) {
        td_kept *kept = &job->kept.items[added];
        status = td_array_add(job->session, kept->tensor, kept->source, &kept->item->array.handle,
                              error);
        if (status == TD_OK)
            job->kept.items[added++].tensor = NULL;
    }
    if (status == TD_OK && added > 0)
        write_result(job);
    if (status == TD_OK)
        status = td_session_charge_reply(job->session, reply, error);
    td_error unused; /* the handles are fresh, so freeing them cannot fail */
    while (status != TD_OK && added > 0)
        if (td_array_free(job->session, job->kept.items[--added].item->array.handle, &unused))
            break;
    return status;
}

const td_job_kind td_call_job = {run_call, td_result_answer};

/* ---- Resident arrays ---- */

static td_status run_upload(td_job *job, bool *finished, td_error *error) {
    *finished = true;
    td_tensor *tensor;
    TD_TRY(td_tensor_import(job, &job->result.value, &tensor, error));
    td_status status = td_tensor_move(tensor, job->options.device, error);
    if (status == TD_OK)
        status = td_tensor_export(job, tensor, &job->result.value, error);
    td_tensor_release(tensor);
    return status;
}

static td_status run_download(td_job *job, bool *finished, td_error *error) {
    *finished = true;
    TD_TRY(td_tensor_export(job, job->borrowed.items[0]->tensor, &job->result.value, error));
    td_result_write(job);
    return TD_OK;
}

const td_job_kind td_upload_job = {run_upload, td_result_answer};
const td_job_kind td_download_job = {run_download, td_result_answer};

/* ---- Modules ---- */

/* Gives the frames' memory back to the system on the way, or a large module would be held twice. */
static void move_module(td_job *job, char *bytes) {
    td_span span = job->upload;
    for (size_t i = 0, kept = 0; i < span.frame_count; i++) {
        size_t size = zmq_msg_size(&job->message.frames.items[span.first_frame + i]);
        td_span_move(&job->message, (td_span){span.first_frame + i, 1, size}, bytes);
        bytes += size;
        if ((kept += size) >= TRIMMED_BYTES) {
            malloc_trim(0);
            kept = 0;
        }
    }
}

static td_status run_load(td_job *job, bool *finished, td_error *error) {
    *finished = true;
    const char *claimed = td_get_text(&job->message, &job->message.header, "module", NULL);
    TD_TRY(td_message_check(&job->message, error));
    void *bytes = td_allocate_aligned(job->upload.size);
    if (!bytes)
        return td_out_of_memory(error);
    move_module(job, bytes);
    job->hash = td_hash_spell(td_blake3(bytes, job->upload.size));
    if (claimed && strcmp(claimed, job->hash.text) != 0) {
        td_free(bytes);
        return td_fail(error, TD_VERIFY_ERROR, "the module's bytes have the hash %s, not %.64s",
                       job->hash.text, claimed);
    }
    td_module *module;
    TD_TRY(td_module_admit(bytes, job->upload.size, td_trust_inspect, &job->server->trust, &module,
                           error));
    td_status status = td_instance_create(job->server->engine, module, &job->instance, error);
    td_account *account = td_account_switch(NULL);
    td_put_module(&job->reply, module, job->hash.text);
    td_account_switch(account);
    td_module_release(module);
    return status;
}

static td_status answer_load(td_job *job, td_writer *reply, td_error *error) {
    td_instance *instance;
    TD_TRY(td_session_charge_reply(job->session, reply, error));
    return td_module_hold(job->session, job->hash.text, &job->instance, &instance, error);
}

const td_job_kind td_load_job = {run_load, answer_load};

/* ---- Devices ---- */

static td_status run_devices(td_job *job, bool *finished, td_error *error) {
    (void)error;
    *finished = true;
    job->devices = td_engine_devices(job->server->engine);
    return TD_OK;
}

static td_status answer_devices(td_job *job, td_writer *reply, td_error *error) {
    (void)error;
    const td_device_list *list = job->devices;
    td_remote_device devices[TD_MAX_DEVICES];
    const char *notes[TD_COUNT_OF(list->notes)];
    for (size_t i = 0; i < list->count; i++) {
        const td_device_info *info = &list->devices[i];
        devices[i] = (td_remote_device){info->id,           td_device_kind_name(info->kind),
                                        info->name,         info->driver,
                                        info->software,     info->compute_units,
                                        info->memory_bytes, info->max_buffer_bytes};
    }
    for (size_t i = 0; i < list->note_count; i++)
        notes[i] = list->notes[i];
    td_put_devices(reply, &(td_remote_devices){list->count, list->note_count, devices, notes});
    return TD_OK;
}

const td_job_kind td_devices_job = {run_devices, answer_devices};

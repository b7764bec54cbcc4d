/* The operation `measure`: one probe of one device, as a job. */
#include "sched/measure/measure.h"

#include "proto/server/job.h"

static td_status run(td_job *job, bool *finished, td_error *error) {
    *finished = true;
    return td_measure(job->server->engine, &job->probe, job->rights & TD_RIGHT_MONITOR, &job->stop,
                      &job->measurement, error);
}

static td_status answer(td_job *job, td_writer *reply, td_error *error) {
    (void)error;
    const td_measurement *found = &job->measurement;
    td_put_real(reply, "operations", found->operations);
    td_put_real(reply, "bytes", found->bytes);
    td_put_count(reply, "samples", found->samples);
    td_put_real(reply, "best", found->best);
    td_put_real(reply, "low", found->low);
    td_put_real(reply, "median", found->median);
    td_put_real(reply, "high", found->high);
    return TD_OK;
}

td_status td_measure_operation(td_job *job, td_writer *reply, td_error *error) {
    (void)reply;
    static const td_job_kind kind = {run, answer};
    td_message *message = &job->message;
    const td_datum *header = &message->header;
    job->probe = (td_probe){
        td_get_text(message, header, "probe", ""), td_get_text(message, header, "device", "auto"),
        td_get_count(message, header, "size"), td_get_seconds(message, header, "seconds")};
    job->options.timeout = td_get_seconds(message, header, "timeout");
    job->kind = &kind;
    return td_message_finish(message, error);
}

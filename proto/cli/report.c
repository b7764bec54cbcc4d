/* A call's report, as a table and as a trace. */
#include "proto/cli/command.h"
#include "runtime/base/file.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

static double mebibytes(uint64_t bytes) {
    return (double)bytes / (1 << 20);
}

void td_print_report(const td_result *result) {
    printf("\n%" PRIu64
           " exec units in %.3f ms; %.2f MiB of tensors, %.2f MiB transferred; %" PRIu64
           " plans made, %" PRIu64 " kernels compiled\n",
           result->units, result->seconds * 1e3, mebibytes(result->memory),
           mebibytes(result->transferred), result->planned, result->compiled);
    if (result->step_count > 0)
        printf("%-10s %10s %6s %9s  %s\n", "device", "ms", "runs", "MiB", "operations (reason)");
    for (size_t i = 0; i < result->step_count; i++) {
        const td_result_step *step = &result->steps[i];
        printf("%-10s %10.3f %6" PRIu64 " %9.2f  %s (%s)\n", step->device, step->seconds * 1e3,
               step->runs, mebibytes(step->bytes), step->operations, step->reason);
    }
}

static void put_field(td_text *out, const char *before, const char *text) {
    td_text_print(out, "%s", before);
    td_json_string(text, strlen(text), out);
}

td_status td_write_trace(const td_result *result, const char *path, td_error *error) {
    td_text out = {0};
    td_text_print(&out, "{\"traceEvents\": [");
    for (size_t i = 0; i < result->event_count; i++) {
        const td_report_event *event = &result->events[i];
        const td_result_step *step =
            event->step == TD_TRANSFER ? NULL : &result->steps[event->step];
        td_text_print(&out,
                      "%s\n{\"ph\": \"X\", \"pid\": 1, \"tid\": 1, \"ts\": %.3f, \"dur\": %.3f",
                      i ? "," : "", event->start * 1e6, event->seconds * 1e6);
        put_field(&out, ", \"name\": ", step ? step->operations : "transfer");
        put_field(&out, ", \"cat\": ", step ? step->device : "transfer");
        td_text_print(&out, ", \"args\": {\"bytes\": %" PRIu64, step ? step->bytes : event->bytes);
        if (step) {
            td_text_print(&out, ", \"step\": %" PRIu64, event->step);
            put_field(&out, ", \"reason\": ", step->reason);
        }
        td_text_print(&out, "}}");
    }
    td_text_print(&out, "\n], \"sources\": [");
    for (size_t i = 0; result->steps && i < result->step_count; i++)
        put_field(&out, i ? ",\n" : "\n", result->steps[i].source ? result->steps[i].source : "");
    td_text_print(&out, "\n]}\n");
    td_status status = td_text_check(&out, error);
    if (status == TD_OK)
        status = td_file_write(path, td_text_bytes(&out), error);
    td_text_free(&out);
    return status;
}

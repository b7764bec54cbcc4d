/* The figures that `tensord status` and Prometheus both show. */
#include "proto/server/job.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

typedef struct sampler {
    td_samples *samples;
    bool failed;
} sampler;

static void add(sampler *s, const td_metric *metric, const char *of, double value) {
    td_sample sample = {metric, .value = value};
    snprintf(sample.of, sizeof sample.of, "%s", of);
    s->failed |= !td_vector_push(s->samples, sample);
}

#define LABELLED(s, name, label, of, value, help)                                                  \
    do {                                                                                           \
        static const td_metric metric = {name, label, help};                                       \
        add(s, &metric, of, (double)(value));                                                      \
    } while (0)
#define SAMPLE(s, name, value, help) LABELLED(s, name, NULL, "", value, help)

static double resident_bytes(void) {
    char text[128] = "";
    FILE *file = fopen("/proc/self/statm", "re");
    const char *space = file && fgets(text, sizeof text, file) ? strchr(text, ' ') : NULL;
    if (file)
        fclose(file);
    return space ? strtod(space, NULL) * (double)sysconf(_SC_PAGESIZE) : 0;
}

static void sample_totals(sampler *s, td_server *server) {
    size_t jobs = 0, running = 0, arrays = 0;
    for (td_session *at = LIST_FIRST(&server->sessions); at; at = LIST_NEXT(at, link)) {
        jobs += at->jobs.count;
        running += at->running;
        arrays += at->array_count;
    }
    const td_server_counts *counts = &server->counts;
    SAMPLE(s, "uptime_seconds", td_now() - server->started, "Time since the server started.");
    SAMPLE(s, "clients", server->routes.count, "Open sessions.");
    SAMPLE(s, "modules", server->modules.count, "Loaded modules.");
    SAMPLE(s, "arrays", arrays, "Resident arrays and loans of them.");
    SAMPLE(s, "requests_running", running, "Requests that a worker is running.");
    SAMPLE(s, "requests_waiting", jobs - running, "Requests that wait for their turn.");
    SAMPLE(s, "memory_bytes", td_account_used(server->account), "Memory charged to clients.");
    SAMPLE(s, "memory_limit_bytes", server->options.total_memory, "The most that may be charged.");
    SAMPLE(s, "resident_memory_bytes", resident_bytes(),
           "Resident memory of the server's process.");
    SAMPLE(s, "calls_total", counts->calls, "Calls received.");
    SAMPLE(s, "merged_calls_total", counts->merged_calls, "Calls that ran merged with others.");
    SAMPLE(s, "work_seconds_total", counts->work_seconds, "Time that workers spent on requests.");
    SAMPLE(s, "received_bytes_total", counts->received_bytes, "Bytes of requests.");
    SAMPLE(s, "sent_bytes_total", counts->sent_bytes, "Bytes of replies.");
    SAMPLE(s, "refused_connections_total", counts->refused_connections,
           "Connections whose key was not allowed.");
    SAMPLE(s, "expired_leases_total", counts->expired_leases, "Sessions ended for their silence.");
    for (td_status status = TD_OK + 1; status < TD_STATUS_COUNT; status++)
        LABELLED(s, "errors_total", "status", td_status_name(status), counts->errors[status],
                 "Requests that failed.");
}

static void sample_devices(sampler *s, td_server *server) {
    td_device_usage usage[TD_MAX_DEVICES];
    size_t count = td_engine_usage(server->engine, usage);
    for (size_t i = 0; i < count; i++)
        LABELLED(s, "device_memory_bytes", "device", usage[i].id, usage[i].bytes,
                 "Buffers in use on each device that has been started.");
    for (size_t i = 0; i < count; i++)
        LABELLED(s, "device_restarts_total", "device", usage[i].id, usage[i].restarts,
                 "Times that a lost device was started again.");
}

static size_t memory_of(td_server *server, const td_user *user) {
    if (user->account)
        return td_account_used(user->account);
    size_t bytes = 0;
    for (td_session *at = LIST_FIRST(&server->sessions); at; at = LIST_NEXT(at, link))
        bytes += at->user == user ? td_account_used(at->account) : 0;
    return bytes;
}

static const td_user *shown_user(const td_table_entry *entry, const td_user *viewer) {
    const td_user *user = entry->key ? entry->value : NULL;
    bool visible = !viewer || viewer == user || viewer->rights & TD_RIGHT_MONITOR;
    return user && user->session_count && visible ? user : NULL;
}

static void sample_users(sampler *s, td_server *server, const td_user *viewer) {
    const td_table *table = &server->users.table;
    for (size_t i = 0; i < table->capacity; i++) {
        const td_user *user = shown_user(&table->entries[i], viewer);
        if (user)
            LABELLED(s, "user_clients", "user", user->name, user->session_count,
                     "Open sessions of each connected user.");
    }
    for (size_t i = 0; i < table->capacity; i++) {
        const td_user *user = shown_user(&table->entries[i], viewer);
        if (user)
            LABELLED(s, "user_memory_bytes", "user", user->name, memory_of(server, user),
                     "Memory charged to each connected user.");
    }
}

bool td_server_sample(td_server *server, const td_user *viewer, td_samples *out) {
    sampler s = {out};
    sample_totals(&s, server);
    sample_devices(&s, server);
    sample_users(&s, server, viewer);
    return !s.failed;
}

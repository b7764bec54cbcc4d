/* A connection to a tensord server. docs/c-client.md has an example.
 *
 * Any number of threads may use a client, its modules and its requests at once; only closing,
 * unloading or releasing a thing must be the last use of that thing. Nothing here calls back.
 *
 * If the server goes, unfinished requests fail with TD_CONNECTION_LOST, and none is sent again. The
 * next request connects anew, or starts another private server, and loads its module again; arrays
 * do not come back. The child of a fork gets a connection of its own in the same way. */
#ifndef TENSORD_CLIENT_H
#define TENSORD_CLIENT_H

#include <tensord/event.h>
#include <tensord/item.h>
#include <tensord/measure.h>
#include <tensord/output.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Connecting ---- */

typedef struct td_client td_client;

/* Zero gives the defaults. */
typedef struct td_client_options {
    const char *endpoint; /* "ipc://PATH" or "tcp://HOST:PORT"; NULL starts a private server */
    const char *program;  /* of a private server; NULL looks beside this program, then on PATH */
    int threads;          /* of a private server's cpu device; 0 is one for each core */
    double timeout;       /* seconds to wait for the server's first answer; 0 is the default */
    /* For TCP: the client's secret key and the server's public one, each as the path of a file from
     * `tensord keygen` or as the key itself. NULL takes $TENSORD_KEY or $TENSORD_SERVER_KEY. */
    const char *key, *server_key;
} td_client_options;

/* `options` may be NULL. A private server ends with the client, or else with this process. */
TD_PUBLIC TD_MUST_USE td_status td_client_connect(const td_client_options *options, td_client **out,
                                                  td_error *error);

/* Where the server listens. Other clients of the same user may connect to a private server. */
TD_PUBLIC const char *td_client_endpoint(const td_client *client);

/* The process id of a private server, else 0. */
TD_PUBLIC int td_client_server_pid(const td_client *client);

/* Ends the connection: the server frees what the client held, unfinished requests fail, waiting
 * threads wake, and a private server exits. Other threads may go on using the client. */
TD_PUBLIC void td_client_disconnect(td_client *client);

/* Disconnects and frees the client. Its modules and requests are still to be unloaded and released,
 * before or after. Accepts NULL. */
TD_PUBLIC void td_client_close(td_client *client);

/* ---- Devices ---- */

typedef struct td_remote_device {
    const char *id;   /* "cpu", "opencl:0" */
    const char *kind; /* "cpu", "opencl", "vulkan" */
    const char *name, *driver;
    bool software; /* an OpenCL or Vulkan driver that runs on the CPU */
    uint64_t compute_units, memory_bytes, max_buffer_bytes;
} td_remote_device;

typedef struct td_remote_devices {
    size_t count, note_count;
    const td_remote_device *devices;
    const char *const *notes; /* for each kind without a device: why, and what to install */
} td_remote_devices;

TD_PUBLIC TD_MUST_USE td_status td_client_devices(td_client *client, td_remote_devices **out,
                                                  td_error *error);

/* Accepts NULL. */
TD_PUBLIC void td_remote_devices_free(td_remote_devices *devices);

/* ---- Status ---- */

/* Those of one name follow each other. docs/server.md lists them. */
typedef struct td_remote_figure {
    const char *name;
    const char *of; /* the device, user or kind of error that it is about, or NULL */
    double value;
} td_remote_figure;

typedef struct td_remote_status {
    const char *server; /* its name and version */
    size_t count;
    const td_remote_figure *figures;
} td_remote_status;

TD_PUBLIC TD_MUST_USE td_status td_client_status(td_client *client, td_remote_status **out,
                                                 td_error *error);

/* Accepts NULL. */
TD_PUBLIC void td_remote_status_free(td_remote_status *status);

/* ---- Modules ---- */

typedef struct td_remote_parameter {
    const char *name; /* "" for a result without one */
    const char *type; /* as assembly spells it: "int", "tensor", "list<tuple<int, tensor>>" */
    int dtype;        /* of a tensor: a td_dtype, or -1 for any */
    int rank;         /* -1 for any */
    int64_t shape[TD_MAX_RANK];          /* -1 for any */
    const char *axis_names[TD_MAX_RANK]; /* a label for an axis of any size, or NULL */
} td_remote_parameter;

/* Without results a function returns unit, and with several a tuple. */
typedef struct td_remote_function {
    const char *name;
    size_t parameter_count, result_count;
    const td_remote_parameter *parameters, *results;
    bool writes_tensors;
} td_remote_function;

typedef struct td_remote_attribute {
    const char *key, *value;
} td_remote_attribute;

typedef struct td_remote_module {
    const char *name;
    const char *hash; /* BLAKE3 of the module's bytes, in hexadecimal */
    size_t function_count, metadata_count;
    const td_remote_function *functions; /* the exported ones */
    const td_remote_attribute *metadata;
} td_remote_module;

/* Has the server verify the bytes of a .vbc or .vbca file, which are sent only if it lacks them. */
TD_PUBLIC TD_MUST_USE td_status td_client_load(td_client *client, const void *bytes, size_t size,
                                               td_remote_module **out, td_error *error);

/* Frees `module`, without waiting for the server. Calls in flight finish. Accepts NULL. */
TD_PUBLIC void td_remote_module_unload(td_remote_module *module);

/* The bytes that were loaded, which last as long as `module`. */
TD_PUBLIC const void *td_remote_module_bytes(const td_remote_module *module, size_t *size);

/* Finds a function by name. The TD_NOT_FOUND lists those that there are. */
TD_PUBLIC TD_MUST_USE td_status td_remote_module_find(const td_remote_module *module,
                                                      const char *name,
                                                      const td_remote_function **out,
                                                      td_error *error);

/* ---- Starting requests ----
 *
 * These send and return without waiting, unless they must connect first. The elements of tensors
 * are not copied, so they must stay as they are until the request has finished or is released; all
 * else is free again on return. Requests that use the same resident storage run in the order sent
 * if either may write it. */

typedef struct td_request td_request;

/* Zero gives the defaults. */
typedef struct td_request_options {
    const char *device; /* NULL for "auto" */
    bool strict;        /* a fallback to the CPU is TD_UNSUPPORTED */
    bool keep;          /* results stay resident, as they do anyway if an argument is resident */
    bool report;        /* list and time the steps */
    bool copy;          /* copy the tensors' elements, so that they too are free on return */
    double timeout;     /* seconds from arrival at the server; 0 for none */
    uint64_t budget;    /* exec units; 0 for the server's limit */
    bool trace;         /* as `report`, with the events and the steps' sources too */
    /* Declares that the function treats each row of its tensors alone. The call may then be merged
     * with others, up to this many rows, and waits at most so many seconds for them. */
    uint64_t batch;
    double batch_delay;
} td_request_options;

typedef struct td_argument {
    const char *name; /* NULL to pass it by position */
    td_item value;
} td_argument;

/* Calls a function. An int does for a float, a number for a tensor of rank 0, and lists and tuples
 * for each other. `options` may be NULL. */
TD_PUBLIC TD_MUST_USE td_status td_client_submit(const td_remote_module *module,
                                                 const char *function, const td_argument *arguments,
                                                 size_t count, const td_request_options *options,
                                                 td_request **out, td_error *error);

/* Makes a TD_ITEM_TENSOR resident on options->device. The result is a TD_ITEM_ARRAY. */
TD_PUBLIC TD_MUST_USE td_status td_client_upload(td_client *client, const td_item *tensor,
                                                 const td_request_options *options,
                                                 td_request **out, td_error *error);

/* The result is a TD_ITEM_TENSOR with the array's elements. */
TD_PUBLIC TD_MUST_USE td_status td_client_download(td_client *client, uint64_t handle,
                                                   td_request **out, td_error *error);

/* Ends a handle; requests sent earlier keep the array alive. The result is unit, or
 * TD_STALE_HANDLE. With `out` NULL nobody hears the result, which suits a finaliser. */
TD_PUBLIC TD_MUST_USE td_status td_client_free(td_client *client, uint64_t handle, td_request **out,
                                               td_error *error);

/* Lends an array. The result is a TD_ITEM_STR: a token with which any client can open it. */
TD_PUBLIC TD_MUST_USE td_status td_client_share(td_client *client, uint64_t handle, bool write,
                                                td_request **out, td_error *error);

/* The result is a TD_ITEM_ARRAY with the lender's elements, and no more rights than were lent. */
TD_PUBLIC TD_MUST_USE td_status td_client_open(td_client *client, const char *token,
                                               td_request **out, td_error *error);

/* Ends all loans of the array, as freeing it does too. The result is unit. */
TD_PUBLIC TD_MUST_USE td_status td_client_revoke(td_client *client, uint64_t handle,
                                                 td_request **out, td_error *error);

/* Runs one probe. What the device cannot do is TD_UNSUPPORTED. */
TD_PUBLIC TD_MUST_USE td_status td_client_measure(td_client *client, const td_probe *probe,
                                                  td_request **out, td_error *error);

/* Submits, manages and reads batch jobs. docs/protocol.md has each action's arguments and result.
 * `module` is the client's, and may be NULL for an action that needs none. */
TD_PUBLIC TD_MUST_USE td_status td_client_job(td_client *client, const td_remote_module *module,
                                              const char *action, const td_argument *arguments,
                                              size_t count, td_request **out, td_error *error);

/* ---- Finishing requests ---- */

typedef struct td_result_step {
    const char *device;
    const char *operations; /* fused into this step, separated by spaces */
    const char *reason;     /* for the device */
    uint64_t runs;
    double seconds;     /* of all runs */
    uint64_t bytes;     /* that a run writes */
    const char *source; /* of its kernels, if it is traced and has any; else NULL */
} td_result_step;

/* All but `value` is zero unless the call asked for a report. */
typedef struct td_result {
    td_item value;
    uint64_t units;
    double seconds;    /* spent running, without pauses */
    uint64_t planned;  /* plans that were not cached */
    uint64_t compiled; /* device kernels that were not loaded yet */
    size_t step_count;
    const td_result_step *steps;
    uint64_t memory;      /* bytes of the tensors that its largest plan uses at once */
    uint64_t transferred; /* bytes to and from devices */
    size_t event_count;
    const td_report_event *events;
} td_result;

/* True once the request has finished, well or badly. Waits at most `timeout` seconds: 0 only looks,
 * and a negative one waits for as long as it takes. A signal does not end the wait. */
TD_PUBLIC bool td_request_wait(td_request *request, double timeout);

/* Waits, and gives the outcome as often as asked. *out lives as long as the request. From the first
 * success on, the arrays in it are the caller's to free. */
TD_PUBLIC TD_MUST_USE td_status td_request_result(td_request *request, const td_result **out,
                                                  td_error *error);

/* Takes the next thing that the call has printed or logged, without waiting. False if nothing more
 * has arrived; all has once the call has finished, well or badly. The text lives as long as the
 * request. */
TD_PUBLIC bool td_request_output(td_request *request, td_output *out);

/* As td_request_result, for a request from td_client_measure. */
TD_PUBLIC TD_MUST_USE td_status td_request_measurement(td_request *request, td_measurement *out,
                                                       td_error *error);

/* Asks the server to stop. The request then finishes with TD_CANCELLED, unless it was quicker. */
TD_PUBLIC void td_request_cancel(td_request *request);

/* Cancels the request if it has not finished, and frees it, with the arrays of a result that nobody
 * asked for. Waits only while its tensors are still being sent. Accepts NULL. */
TD_PUBLIC void td_request_release(td_request *request);

/* Once the request has finished, which may be already, td_client_wait_any gives `tag` once, unless
 * the request is released first. Call it at most once for a request, and not with NULL. */
TD_PUBLIC void td_request_watch(td_request *request, void *tag);

/* The tag of a watched request that has finished, earliest first. NULL after `timeout`, which is as
 * in td_request_wait, or at once if there is none and the connection has ended. */
TD_PUBLIC void *td_client_wait_any(td_client *client, double timeout);

#ifdef __cplusplus
}
#endif
#endif

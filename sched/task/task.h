/* The insides of instances and tasks. */
#ifndef TD_TASK_TASK_H
#define TD_TASK_TASK_H

#include "runtime/vm/call.h"
#include "sched/engine/engine.h"
#include "sched/ops/recorder.h"
#include "sched/plan/plan.h"
#include "sched/task/replay.h"

struct td_instance {
    atomic_long references;
    td_engine *engine;
    td_module *module;
    td_node **constants; /* for each of the module's; NULL unless it is a tensor */
    td_folded folded;
    td_plan_cache plans;
    td_scripts scripts;
};

/* What an argument held before the call's pending writes to it, in case those never happen. */
typedef struct td_undo {
    td_storage *storage;
    td_node *node;
} td_undo;

/* A device that one of the bytecode's own tasks has been given. The first is the call's. */
typedef struct td_task_lane {
    td_device_name name;
    td_device *target;
    td_graph graph;
    char reason[320];
} td_task_lane;

struct td_task {
    td_host host;
    td_instance *instance;
    td_task_options options;
    td_call *call;
    const td_type *returns;

    td_device_name device_name;
    td_device *target;             /* set by the first run; `auto` may prefer others */
    td_device *home;               /* of the first argument that lives off the cpu, if any */
    char reason[320];              /* why the steps run where they do, unless they are declined */
    TD_VECTOR(td_task_lane) lanes; /* if any, the name, target and reason are the current one's */

    td_recorder recorder;
    td_site first_site;     /* of the first instruction recorded since the last flush */
    uint64_t pending_units; /* of what is recorded */
    bool returned, placed_by_cost;
    td_graph graph;
    td_replay replay;
    TD_VECTOR(td_undo) undo;
    uint64_t owed; /* units for the copies in plans, which the call has not been charged yet */

    int64_t stream_count; /* besides stream 0 */

    double resumed; /* when its current slice began */
    td_report report;
    TD_VECTOR(td_report_step) steps;
    TD_VECTOR(td_report_event) events;
    size_t source_bytes;
    td_table reported; /* from a plan or a kernel to 1 + the index of its first step */
};

/* host.c */
td_status td_task_execute(td_host *host, td_host_request *request, td_error *error);
td_status td_task_load_tensor(td_host *host, uint32_t constant, td_value *out, td_error *error);

/* The recorder, ready for an instruction. */
td_recorder *td_task_begin(td_task *task, const char *name, td_site site, td_error *error);

/* gpu.c: the GPU instructions. What they are made of takes its cost from request->units. */
TD_MUST_USE td_status td_task_execute_gpu(td_task *task, td_host_request *request, td_error *error);
TD_MUST_USE td_status td_task_copy(td_task *task, td_host_request *request, td_tensor *tensor,
                                   td_tensor **out, td_error *error);
TD_MUST_USE td_status td_task_assign(td_task *task, td_host_request *request, td_tensor *to,
                                     td_tensor *from, td_error *error);

/* Between two flushes: has the second leave the storage's elements, if it has any, in memory, which
 * is the storage's alone if it is to be `written`. */
TD_MUST_USE td_status td_task_materialize(td_task *task, td_host_request *request,
                                          td_storage *storage, bool written, td_error *error);

/* gradients.c: the instructions that take lists, and the two that give a tensor. */
TD_MUST_USE td_status td_task_execute_gradient(td_task *task, td_host_request *request,
                                               td_error *error);
td_edge td_tensor_stop_gradient(td_recorder *r, const td_host_operand *operands);
td_edge td_tensor_checkpoint(td_recorder *r, const td_host_operand *operands);

/* launch.c */
TD_MUST_USE td_status td_task_launch(td_task *task, td_host_request *request, td_error *error);

/* report.c: each adds one run. `why` is the reason for a plan's target. The second may take over
 * `source`, and its run lasted from `start` until now. */
TD_MUST_USE td_status td_report_plan(td_task *task, const td_plan *plan, const char *why,
                                     const td_timing *timing, td_error *error);
TD_MUST_USE td_status td_report_launch(td_task *task, const char *name, const td_device *target,
                                       const char *declined, td_text *source, size_t bytes,
                                       double start, td_error *error);

/* placement.c */
TD_MUST_USE td_status td_task_choose_target(td_task *task, td_error *error);

/* For the finished task->graph. */
td_placement td_task_placement(td_task *task);
td_placement td_task_placement_on(const td_task *task, td_device *target);

/* Of a plan by cost: the side that would be done sooner alone, given others' work, or -1. */
int td_plan_idler_side(const td_plan *plan);

/* Adds to the devices' backlogs the plan's work, or that side's; a `sign` of -1 takes it off. */
void td_plan_book_work(const td_plan *plan, int idler, int sign);

/* flush.c: computes all that is pending. After a failure, the task can only be ended. */
TD_MUST_USE td_status td_task_flush(td_task *task, td_error *error);

#define TD_DEVICE_FULL "the device that it would run on is full"

/* The computing of one graph. */
typedef struct td_flush {
    td_task *task;
    td_graph *graph;
    uint32_t blamed;
    bool spoiled;
    td_timing timing;
    td_error *error;
} td_flush;

/* Its parts, in order. Another thread may do td_flush_run. td_flush_end must follow td_flush_begin,
 * and takes the status so far. The last adds the place of a failure to its message. */
TD_MUST_USE td_status td_task_finish_graph(td_task *task, td_error *error);
TD_MUST_USE td_status td_flush_find_plan(td_flush *f, const td_placement *placement, td_plan **out);
TD_MUST_USE td_status td_flush_begin(td_flush *f, const td_plan *plan);
TD_MUST_USE td_status td_flush_run(td_flush *f, const td_plan *plan);
TD_MUST_USE td_status td_flush_end(td_flush *f, const td_plan *plan, const char *why,
                                   td_status status);
void td_flush_locate(const td_flush *f);

/* lanes.c */
td_status td_task_open_lane(td_host *host, const td_string *device, uint32_t *out, td_error *error);
void td_task_enter_lane(td_task *task, uint32_t number);
TD_MUST_USE td_status td_task_flush_lanes(td_task *task, td_error *error);

/* Call before a storage's node is replaced. */
TD_MUST_USE td_status td_task_remember(td_task *task, td_storage *storage, td_error *error);

/* Takes back the writes to arguments that are still pending. */
void td_task_undo(td_task *task);

/* arguments.c: gives the new tensors in a result the devices that `auto` left them on. */
void td_task_locate_result(const td_type *type, td_value value);

/* Checks an element type and a shape against those that a parameter declares. */
TD_MUST_USE td_status td_argument_check(const td_signature *signature, size_t index, td_dtype dtype,
                                        const td_view *view, td_error *error);

/* Checks tensors against their parameters, marks them as arguments, and finds `home`.
 */
TD_MUST_USE td_status td_task_admit(td_task *task, const td_signature *signature,
                                    const td_value *arguments, td_error *error);

#endif

/* Repeating a call without interpreting it.
 *
 * If a function has no effects, the plans that it runs follow from its numbers, the shapes of its
 * tensors and the elements that it reads. One call writes those down as a script, and later calls
 * with the same key only run the plans. Whatever goes wrong in a replay, the call starts again in
 * the interpreter, so nothing here reports an error. */
#ifndef TD_TASK_REPLAY_H
#define TD_TASK_REPLAY_H

#include "sched/graph/tensor.h"
#include "sched/plan/plan.h"

enum { TD_MAX_SCRIPTS = 16 };

typedef struct td_script td_script;

/* An instance's scripts, the most recently used first. */
typedef struct td_scripts {
    bool allowed; /* no instruction of the module has an effect outside the call's tensors */
    pthread_mutex_t lock;
    td_script *items[TD_MAX_SCRIPTS];
} td_scripts;

void td_scripts_start(td_scripts *scripts, const td_module *module);
void td_scripts_free(td_scripts *scripts);

/* A task's part. It has at most one of the two scripts. */
typedef struct td_replay {
    td_script *written, *played;
    TD_VECTOR(td_node *) nodes; /* by number; the first are the arguments', and are borrowed */
    size_t argument_count, next_scene;
    uint64_t serial;
} td_replay;

/* Begins a script with the key of a new task's arguments, if the call can have one. */
void td_replay_open(td_task *task, uint32_t function, const td_value *arguments);

/* Once the task has its target: changes to playing, if the instance has the script already. */
void td_replay_choose(td_task *task);

/* As td_call_run. False if the interpreter has to run the call. */
bool td_replay_run(td_task *task, uint64_t slice, bool *finished, td_value *result);

/* Each adds to the script being written, if any: a plan that is about to run task->graph, elements
 * that have been read, and the computed result, which hands the script to the instance. */
void td_replay_note_plan(td_task *task, td_plan *plan);
void td_replay_note_read(td_task *task, const td_edge *edge, td_dtype dtype, const void *elements);
void td_replay_note_result(td_task *task, td_value result);

/* Stops writing or playing. */
void td_replay_close(td_replay *replay);

#endif

/* Items that each need more working memory than a thread's scratch may hold. They are split into
 * lanes, at most one for each thread, and a lane has a workspace that is charged to the caller. */
#ifndef TD_CPU_LANES_H
#define TD_CPU_LANES_H

#include "kernels/cpu/call.h"

/* The workspace is aligned to 64, and holds anything at first. */
typedef void td_lane_task(void *job, int64_t item, char *workspace);

/* Does `count` items of roughly `cost` nanoseconds each, or fewer if the context's stop is due. */
TD_MUST_USE td_status td_cpu_lanes(td_cpu_context *context, td_lane_task *task, void *job,
                                   int64_t count, double cost, int64_t workspace_bytes);

#endif

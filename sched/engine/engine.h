/* Finding devices by name, and starting them on first use. */
#ifndef TD_ENGINE_ENGINE_H
#define TD_ENGINE_ENGINE_H

#include "kernels/device/device.h"
#include "sched/engine/costs.h"

typedef struct td_device_name {
    bool automatic;
    td_device_kind kind;
    uint32_t index;
} td_device_name;

/* Takes "auto", "cpu", "opencl", "vulkan:1" and the like. NULL is "auto". */
TD_MUST_USE td_status td_device_name_parse(const char *text, td_device_name *out, td_error *error);

td_device *td_engine_cpu(const td_engine *engine);

td_cost_book *td_engine_costs(const td_engine *engine);

/* Counts work whose device was left to `auto`. Enough of it has new devices measured. */
void td_engine_note_work(td_engine *engine, double seconds);

/* NULL if it has not been started. It may have been lost since. Neither of these waits. */
td_device *td_engine_running(td_engine *engine, td_device_name name);
bool td_engine_has_started_any(const td_engine *engine);

/* Starts the device if it is not running, or was lost. The result lasts as long as the engine. */
TD_MUST_USE td_status td_engine_open(td_engine *engine, td_device_name name, td_device **out,
                                     td_error *error);

#endif

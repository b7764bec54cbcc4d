/* The thread that calibrates. */
#include "sched/measure/background.h"

#include "sched/engine/engine.h"
#include "sched/measure/measure.h"

#include <stdlib.h>
#include <string.h>

static const double ENOUGH_WORK = 0.3, SAMPLING_SECONDS = 0.08;

static bool is_set_to(const char *value) {
    const char *setting = getenv("TENSORD_CALIBRATE");
    return setting && !strcmp(setting, value);
}

/* A device that fails stays without figures, and so gets no work. */
static void calibrate_if_new(td_calibration *calibration, const td_device_info *device) {
    td_costs known;
    td_measurement found;
    td_error ignored;
    if (calibration->stop.cancelled ||
        td_cost_book_find(td_engine_costs(calibration->engine), device, &known))
        return;
    td_probe probe = {"costs", device->id, .seconds = SAMPLING_SECONDS};
    td_status status =
        td_measure(calibration->engine, &probe, true, &calibration->stop, &found, &ignored);
    (void)status;
}

static void *calibrate(void *argument) {
    td_calibration *calibration = argument;
    const td_device_list *list = td_engine_devices(calibration->engine);
    for (size_t i = 1; i < list->count; i++)
        if (!list->devices[i].software || is_set_to("all"))
            calibrate_if_new(calibration, &list->devices[i]);
    return NULL;
}

void td_calibration_note_work(td_calibration *calibration, double seconds) {
    if (calibration->begun)
        return;
    int64_t before = atomic_fetch_add(&calibration->nanoseconds, (int64_t)(seconds * 1e9));
    if ((double)before * 1e-9 + seconds < ENOUGH_WORK ||
        atomic_exchange(&calibration->begun, true) || td_cost_book_is_given() || is_set_to("off"))
        return;
    calibration->has_thread = !pthread_create(&calibration->thread, NULL, calibrate, calibration);
}

void td_calibration_end(td_calibration *calibration) {
    calibration->stop.cancelled = true;
    if (calibration->has_thread)
        pthread_join(calibration->thread, NULL);
}

/* Starting a device program, exchanging packets with it, and ending it. */
#ifndef TD_DRIVER_PROCESS_H
#define TD_DRIVER_PROCESS_H

#include "kernels/driver/protocol.h"

#include <sys/types.h>

/* For one thread at a time, except that any may read `lost`. */
typedef struct td_process {
    const char *program;
    pid_t id;   /* 0 once reaped */
    int ending; /* as from waitpid */
    bool killed;
    int socket;
    uint8_t *window;
    atomic_bool lost;
} td_process;

/* Starts the program of that name beside this one. Call td_process_free even after a failure. */
TD_MUST_USE td_status td_process_start(td_process *process, const char *program, td_error *error);

/* Sends a request and returns the status of its reply. Kills a program that answers nonsense, takes
 * over `patience` seconds, or for the grace time outstays `stop` or has no pulse. Reply sizes fit
 * the window. */
TD_MUST_USE td_status td_process_ask(td_process *process, td_request request, double patience,
                                     const td_stop *stop, td_reply *reply, td_error *error);

/* Kills the program, and fails with TD_DEVICE_LOST and the reason. */
td_status td_process_abandon(td_process *process, const char *reason, td_error *error);

/* Asks the program to exit, and fails unless it does so cleanly. */
TD_MUST_USE td_status td_process_finish(td_process *process, td_error *error);

/* TD_DEVICE_LOST if the program is known to have ended. */
TD_MUST_USE td_status td_process_check(const td_process *process, td_error *error);

/* Also true of an end that no request has met yet. */
bool td_process_lost(const td_process *process);

/* Whether the program ended because a library that it needs is not installed. */
bool td_process_lacked_library(const td_process *process);

/* May be repeated. The window is gone afterwards, and requests fail. */
void td_process_free(td_process *process);

#endif

/* How a server describes its devices, its status and its modules on the wire. */
#ifndef TD_WIRE_CATALOG_H
#define TD_WIRE_CATALOG_H

#include "proto/wire/values.h"
#include "runtime/module/module.h"

void td_put_devices(td_writer *writer, const td_remote_devices *devices);
td_remote_devices td_get_devices(td_message *message);

void td_put_status(td_writer *writer, const td_remote_status *status);
td_remote_status td_get_status(td_message *message);

void td_put_module(td_writer *writer, const td_module *module, const char *hash);
td_remote_module td_get_module(td_message *message);

#endif

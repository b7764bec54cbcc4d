/* The C functions that the operator has registered for FfiCall. docs/server.md has the syntax. */
#ifndef TD_SERVER_FOREIGN_H
#define TD_SERVER_FOREIGN_H

#include "proto/server/settings.h"
#include "runtime/vm/services.h"

/* A set of them has a bit for each, in the order of the settings. */
enum { TD_MAX_FOREIGN_FUNCTIONS = 64 };

typedef struct td_foreign_table td_foreign_table;

/* Loads the libraries that the declarations name. Close *out even after a failure. */
TD_MUST_USE td_status td_foreign_open(const td_words *declarations, td_foreign_table **out,
                                      td_error *error);

/* Accepts NULL. */
void td_foreign_close(td_foreign_table *table);

/* The bit of the function of this name, or 0. */
uint64_t td_foreign_bit(const td_words *declarations, const char *name);

/* Calls one of the set `granted`, on this thread, if the call has just its types. */
TD_MUST_USE td_status td_foreign_invoke(td_foreign_table *table, uint64_t granted,
                                        td_foreign_call *call, td_error *error);

#endif

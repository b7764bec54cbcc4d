/* An SQLite file in the state folder, with a version. Several processes may have it open.
 *
 * All use is within a transaction, which one thread has at a time. Its first failure is remembered,
 * and later statements then do nothing and give no rows, so they need no checks in between. */
#ifndef TD_STORE_DATABASE_H
#define TD_STORE_DATABASE_H

#include "runtime/base/error.h"
#include "runtime/base/memory.h"

#include <sqlite3.h>

typedef struct td_database td_database;

/* migrations[i] takes the schema from version i, where 0 is empty, to the next. They end in NULL.
 * A file of a later version is refused. */
TD_MUST_USE td_status td_database_open(const char *folder, const char *name,
                                       const char *const *migrations, td_database **out,
                                       td_error *error);

/* Accepts NULL. */
void td_database_close(td_database *database);

typedef enum td_transaction {
    TD_READING,
    TD_WRITING, /* survives a crash of the process */
    TD_DURABLE, /* also a loss of power, as do all before it */
} td_transaction;

void td_database_begin(td_database *database, td_transaction kind, td_error *error);

td_status td_database_status(const td_database *database);

/* Commits, unless a statement failed or `status` is a failure, which it then returns. */
TD_MUST_USE td_status td_database_end(td_database *database, td_status status);

/* `sql` is a lasting string. Each letter of `types` takes an argument, which must outlast the
 * transaction: i int64_t, f double, s const char *, b td_bytes. */
sqlite3_stmt *td_query(td_database *database, const char *sql, const char *types, ...);

/* Moves to the query's next row, if there is one. */
bool td_query_next(td_database *database, sqlite3_stmt *query);

/* Runs a statement to its end. Gives its first row's first column, or else 0. */
#define td_execute(database, ...) td_query_finish(database, td_query(database, __VA_ARGS__))
int64_t td_query_finish(td_database *database, sqlite3_stmt *query);

/* These last until the next row. NULL reads as empty. */
const char *td_query_text(sqlite3_stmt *query, int column);
td_bytes td_query_bytes(sqlite3_stmt *query, int column);

#endif

/* Opening and migrating a database, and its transactions. */
#include "sched/store/database.h"

#include "runtime/base/account.h"
#include "runtime/base/file.h"
#include "runtime/base/table.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

enum { BUSY_MILLISECONDS = 60000 };

/* The first two take effect only in a new file. */
static const char SETTINGS[] = "PRAGMA page_size = 16384; PRAGMA auto_vacuum = INCREMENTAL;"
                               "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                               "PRAGMA journal_size_limit = 67108864; PRAGMA secure_delete = OFF;"
                               "PRAGMA foreign_keys = ON; PRAGMA temp_store = MEMORY";

struct td_database {
    sqlite3 *handle;
    td_text path;
    pthread_mutex_t lock;
    td_table statements; /* by the address of their SQL */
    td_transaction kind;
    td_status status;
    td_error *error;
};

static bool check(td_database *d, int code) {
    if (d->status != TD_OK || code == SQLITE_OK || code == SQLITE_ROW || code == SQLITE_DONE)
        return d->status == TD_OK;
    int cause = errno; /* sqlite3_system_errno misses a failed commit */
    bool full = code == SQLITE_FULL ||
                (code == SQLITE_IOERR && (cause == ENOSPC || cause == EDQUOT || cause == EFBIG));
    if (code == SQLITE_NOMEM)
        d->status = td_out_of_memory(d->error);
    else if (code == SQLITE_TOOBIG)
        d->status = td_fail(d->error, TD_LIMIT_EXCEEDED, "a stored value has at most 1e9 bytes");
    else if (full)
        d->status = td_fail(d->error, TD_IO_ERROR, "the disk that holds %s is full", d->path.data);
    else
        d->status = td_fail(d->error, TD_IO_ERROR, "cannot use %s: %s", d->path.data,
                            sqlite3_errmsg(d->handle));
    return false;
}

static void run_script(td_database *d, const char *sql) {
    if (d->status == TD_OK)
        check(d, sqlite3_exec(d->handle, sql, NULL, NULL, NULL));
}

static sqlite3_stmt *prepare(td_database *d, const char *sql) {
    sqlite3_stmt *query = td_table_get(&d->statements, &sql, sizeof sql);
    if (query) {
        sqlite3_reset(query);
        return query;
    }
    if (!check(d, sqlite3_prepare_v3(d->handle, sql, -1, SQLITE_PREPARE_PERSISTENT, &query, NULL)))
        return NULL;
    td_account *account = td_account_switch(NULL);
    bool kept = td_table_put(&d->statements, &sql, sizeof sql, query);
    td_account_switch(account);
    if (kept)
        return query;
    sqlite3_finalize(query);
    d->status = td_out_of_memory(d->error);
    return NULL;
}

sqlite3_stmt *td_query(td_database *database, const char *sql, const char *types, ...) {
    sqlite3_stmt *query = database->status == TD_OK ? prepare(database, sql) : NULL;
    va_list arguments;
    va_start(arguments, types);
    for (int i = 0; query && types[i]; i++) {
        int code;
        if (types[i] == 'i') {
            code = sqlite3_bind_int64(query, i + 1, va_arg(arguments, int64_t));
        } else if (types[i] == 'f') {
            code = sqlite3_bind_double(query, i + 1, va_arg(arguments, double));
        } else if (types[i] == 's') {
            code =
                sqlite3_bind_text(query, i + 1, va_arg(arguments, const char *), -1, SQLITE_STATIC);
        } else {
            td_bytes bytes = va_arg(arguments, td_bytes);
            code = sqlite3_bind_blob64(query, i + 1, bytes.size ? bytes.data : (const void *)"",
                                       bytes.size, SQLITE_STATIC);
        }
        check(database, code);
    }
    va_end(arguments);
    return query;
}

bool td_query_next(td_database *database, sqlite3_stmt *query) {
    int code = database->status == TD_OK ? sqlite3_step(query) : SQLITE_DONE;
    return check(database, code) && code == SQLITE_ROW;
}

int64_t td_query_finish(td_database *database, sqlite3_stmt *query) {
    if (!td_query_next(database, query))
        return 0;
    int64_t first = sqlite3_column_int64(query, 0);
    while (td_query_next(database, query))
        continue;
    return first;
}

const char *td_query_text(sqlite3_stmt *query, int column) {
    const char *text = (const char *)sqlite3_column_text(query, column);
    return text ? text : "";
}

td_bytes td_query_bytes(sqlite3_stmt *query, int column) {
    const uint8_t *data = sqlite3_column_blob(query, column);
    return data ? (td_bytes){data, (size_t)sqlite3_column_bytes(query, column)}
                : (td_bytes){(const uint8_t *)"", 0};
}

void td_database_begin(td_database *database, td_transaction kind, td_error *error) {
    pthread_mutex_lock(&database->lock);
    database->kind = kind;
    database->status = TD_OK;
    database->error = error;
    if (kind == TD_DURABLE)
        run_script(database, "PRAGMA synchronous = FULL");
    td_execute(database, kind == TD_READING ? "BEGIN" : "BEGIN IMMEDIATE", "");
}

td_status td_database_status(const td_database *database) {
    return database->status;
}

td_status td_database_end(td_database *database, td_status status) {
    sqlite3 *handle = database->handle;
    for (sqlite3_stmt *query = NULL; (query = sqlite3_next_stmt(handle, query));)
        if (sqlite3_stmt_busy(query))
            sqlite3_reset(query);
    if (status == TD_OK)
        td_execute(database, "COMMIT", "");
    if (database->status != TD_OK)
        status = database->error->status;
    if (!sqlite3_get_autocommit(handle))
        sqlite3_exec(handle, "ROLLBACK", NULL, NULL, NULL);
    if (database->kind == TD_DURABLE)
        sqlite3_exec(handle, "PRAGMA synchronous = NORMAL", NULL, NULL, NULL);
    /* Emptying the log into the file may make room for the next attempt. */
    if (database->status == TD_IO_ERROR)
        sqlite3_wal_checkpoint_v2(handle, NULL, SQLITE_CHECKPOINT_PASSIVE, NULL, NULL);
    pthread_mutex_unlock(&database->lock);
    return status;
}

static td_status migrate(td_database *d, const char *const *migrations, td_error *error) {
    int64_t newest = 0;
    while (migrations[newest])
        newest++;
    td_database_begin(d, TD_WRITING, error);
    int64_t version = td_execute(d, "PRAGMA user_version", "");
    td_status status = TD_OK;
    if (version > newest || version < 0)
        status = td_fail(error, TD_UNSUPPORTED,
                         "%s has version %d, and tensord " TD_VERSION " reads versions up to %d: "
                         "upgrade tensord",
                         d->path.data, (int)version, (int)newest);
    for (; status == TD_OK && version < newest; version++) {
        char stamp[48];
        snprintf(stamp, sizeof stamp, "PRAGMA user_version = %d", (int)version + 1);
        run_script(d, migrations[version]);
        run_script(d, stamp);
    }
    return td_database_end(d, status);
}

static td_status connect_and_migrate(td_database *d, const char *const *migrations,
                                     td_error *error) {
    d->error = error;
    int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX;
    if (check(d, sqlite3_open_v2(d->path.data, &d->handle, flags, NULL)))
        sqlite3_busy_timeout(d->handle, BUSY_MILLISECONDS);
    run_script(d, SETTINGS);
    TD_TRY(d->status);
    return migrate(d, migrations, error);
}

static td_status open_file(td_database *d, const char *folder, const char *name,
                           const char *const *migrations, td_error *error) {
    TD_TRY(td_folder_create(folder, 0700, error));
    td_text_print(&d->path, "%s/%s", folder, name);
    TD_TRY(td_text_check(&d->path, error));
    /* SQLite does not wait for another process that is setting up the same new file. */
    int guard = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (guard < 0)
        return td_file_fail("open", folder, error);
    flock(guard, LOCK_EX);
    int fresh = open(d->path.data, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fresh >= 0)
        close(fresh);
    td_status status = connect_and_migrate(d, migrations, error);
    close(guard);
    return status;
}

td_status td_database_open(const char *folder, const char *name, const char *const *migrations,
                           td_database **out, td_error *error) {
    *out = td_new(td_database, 1);
    td_status status =
        *out ? open_file(*out, folder, name, migrations, error) : td_out_of_memory(error);
    if (status != TD_OK) {
        td_database_close(*out);
        *out = NULL;
    }
    return status;
}

void td_database_close(td_database *database) {
    if (!database)
        return;
    for (size_t i = 0; i < database->statements.capacity; i++)
        if (database->statements.entries[i].key)
            sqlite3_finalize(database->statements.entries[i].value);
    sqlite3_close(database->handle);
    td_table_free(&database->statements);
    td_text_free(&database->path);
    td_free(database);
}

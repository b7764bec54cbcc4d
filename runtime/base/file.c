/* Whole files, and the places where tensord keeps its own. */
#include "runtime/base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

td_status td_file_fail(const char *verb, const char *path, td_error *error) {
    return td_fail(error, TD_IO_ERROR, "cannot %s %s: %s", verb, path, strerror(errno));
}

static td_status read_all(int file, const char *path, size_t limit, td_text *out, td_error *error) {
    struct stat facts;
    size_t expected = !fstat(file, &facts) && S_ISREG(facts.st_mode) ? (size_t)facts.st_size : 0;
    for (size_t start = out->size; expected <= limit && out->size - start <= limit;) {
        /* One byte more than expected finds the end, and another is for the closing zero. */
        if (out->capacity - out->size < 2 &&
            !td_vector_grow(&out->data, &out->capacity, out->size, TD_MAX(expected, 4096) + 2, 1))
            return td_out_of_memory(error);
        ssize_t count = read(file, out->data + out->size, out->capacity - out->size - 1);
        if (count < 0 && errno != EINTR)
            return td_file_fail("read", path, error);
        if (count == 0)
            return TD_OK;
        out->size += (size_t)TD_MAX(count, 0);
    }
    return td_fail(error, TD_LIMIT_EXCEEDED, "%s is larger than the limit of %zu bytes", path,
                   limit);
}

td_status td_file_read(const char *path, size_t limit, td_text *out, td_error *error) {
    int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return td_file_fail("read", path, error);
    size_t start = out->size;
    td_status status = read_all(file, path, limit, out, error);
    close(file);
    if (status)
        out->size = start;
    if (out->data)
        out->data[out->size] = 0;
    return status;
}

/* Closes the file, whatever happens. */
static bool write_all(int file, td_bytes bytes) {
    for (size_t at = 0; at < bytes.size;) {
        ssize_t count = write(file, bytes.data + at, bytes.size - at);
        if (count < 0 && errno != EINTR) {
            int cause = errno;
            close(file);
            errno = cause;
            return false;
        }
        at += (size_t)TD_MAX(count, 0);
    }
    return !close(file);
}

td_status td_file_write(const char *path, td_bytes bytes, td_error *error) {
    struct stat facts;
    bool exists = !stat(path, &facts);
    if (exists && !S_ISREG(facts.st_mode)) {
        int file = open(path, O_WRONLY | O_CLOEXEC);
        return file >= 0 && write_all(file, bytes) ? TD_OK : td_file_fail("write", path, error);
    }
    /* A symbolic link stays one, and the file behind it keeps its permissions. */
    char resolved[PATH_MAX], temporary[PATH_MAX + 64];
    const char *target = exists && realpath(path, resolved) ? resolved : path;
    const char *slash = strrchr(target, '/');
    int folder = slash ? (int)TD_MIN(slash + 1 - target, PATH_MAX) : 0, file;
    static atomic_uint serial;
    do {
        snprintf(temporary, sizeof temporary, "%.*s.tensord-%d-%u", folder, target, (int)getpid(),
                 atomic_fetch_add(&serial, 1));
        file = open(temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
    } while (file < 0 && errno == EEXIST);
    if (file < 0)
        return td_file_fail("write", path, error);
    if (exists)
        fchmod(file, facts.st_mode & 0777);
    if (write_all(file, bytes) && !rename(temporary, target))
        return TD_OK;
    td_status status = td_file_fail("write", path, error);
    unlink(temporary);
    return status;
}

td_status td_folder_create(const char *path, unsigned mode, td_error *error) {
    size_t size = strlen(path);
    char *prefix = td_duplicate(path, size);
    if (!prefix)
        return td_out_of_memory(error);
    td_status status = TD_OK;
    for (size_t end = size ? 1 : 0; end <= size && !status; end++) {
        if (end < size && path[end] != '/')
            continue;
        prefix[end] = 0;
        struct stat facts;
        if (mkdir(prefix, mode) && (stat(prefix, &facts) || !S_ISDIR(facts.st_mode)))
            status = td_file_fail("make the folder", prefix, error);
        prefix[end] = path[end];
    }
    td_free(prefix);
    return status;
}

typedef struct place {
    const char *variable, *suffix;
} place;

/* The first of three that the environment has. */
static td_status find_folder(const place *places, td_text *out, td_error *error) {
    for (const place *at = places; at < places + 3; at++) {
        const char *base = getenv(at->variable);
        if (base && *base) {
            td_text_print(out, "%s%s", base, at->suffix);
            return td_text_check(out, error);
        }
    }
    return td_fail(error, TD_IO_ERROR, "there is no folder to use: set %s or HOME",
                   places->variable);
}

td_status td_cache_folder(const char *name, td_text *out, td_error *error) {
    static const place places[] = {
        {"TENSORD_CACHE", ""}, {"XDG_CACHE_HOME", "/tensord"}, {"HOME", "/.cache/tensord"}};
    size_t start = out->size;
    TD_TRY(find_folder(places, out, error));
    td_text_print(out, "/%s", name);
    TD_TRY(td_text_check(out, error));
    return td_folder_create(out->data + start, 0700, error);
}

td_status td_state_folder(td_text *out, td_error *error) {
    static const place places[] = {
        {"TENSORD_STATE", ""}, {"XDG_STATE_HOME", "/tensord"}, {"HOME", "/.local/state/tensord"}};
    return find_folder(places, out, error);
}

td_status td_program_neighbour(const char *name, td_text *out, td_error *error) {
    char program[PATH_MAX];
    ssize_t size = readlink("/proc/self/exe", program, sizeof program);
    if (size < 0)
        return td_file_fail("read", "/proc/self/exe", error);
    while (size > 0 && program[size - 1] != '/')
        size--;
    td_text_print(out, "%.*s%s", (int)size, program, name);
    return td_text_check(out, error);
}

/* An entry is a file named by its key. It holds the data, the key, and a hash of those two. */
#include "kernels/driver/child/cache.h"

#include "runtime/base/file.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define FORMAT_VERSION 1 /* part of every key, so that no other format's entry is ever opened */
#define FOLDER "kernels"
#define MAX_BYTES ((size_t)256 << 20)
#define SLACK_BYTES (MAX_BYTES / 8) /* that may be written between two trims */
#define BLOCK_BYTES 4096

typedef struct entry {
    char name[sizeof(td_hash_text)];
    time_t used;
    size_t size;
} entry;

td_hash td_cache_key(const td_driver_info *info, const char *recipe, const char *source) {
    char device[1024];
    snprintf(device, sizeof device, "%d\n%s\n%s\n%s\n%u", FORMAT_VERSION, TD_VERSION,
             info->device.name, info->device.driver, info->features);
    td_hash parts[] = {td_blake3(device, strlen(device)), td_blake3(recipe, strlen(recipe)),
                       td_blake3(source, strlen(source))};
    return td_blake3(parts, sizeof parts);
}

static bool find_path(const char *name, td_text *out) {
    td_error ignored;
    if (td_cache_folder(FOLDER, out, &ignored))
        return false;
    td_text_print(out, "/%s", name);
    return !out->failed;
}

static bool is_sound(const td_text *file, td_hash key) {
    if (file->size <= 2 * sizeof key)
        return false;
    size_t covered = file->size - sizeof key;
    td_hash sum = td_blake3(file->data, covered);
    return !memcmp(file->data + covered, &sum, sizeof sum) &&
           !memcmp(file->data + covered - sizeof key, &key, sizeof key);
}

bool td_cache_load(td_hash key, td_text *out) {
    td_text path = {0};
    td_error ignored;
    bool found = find_path(td_hash_spell(key).text, &path) &&
                 !td_file_read(path.data, SLACK_BYTES, out, &ignored) && is_sound(out, key);
    if (found) {
        out->size -= 2 * sizeof key;
        out->data[out->size] = 0;
        utimensat(AT_FDCWD, path.data, NULL, 0);
    } else {
        td_text_free(out);
    }
    td_text_free(&path);
    return found;
}

static int newest_first(const void *left, const void *right) {
    const entry *a = left, *b = right;
    return (a->used < b->used) - (a->used > b->used);
}

/* Removes the entries that have gone unused the longest, until there is slack. */
static void trim(void) {
    td_text path = {0};
    DIR *folder = find_path("", &path) ? opendir(path.data) : NULL;
    td_text_free(&path);
    if (!folder)
        return;
    TD_VECTOR(entry) entries = {0};
    for (const struct dirent *file; (file = readdir(folder));) {
        entry found;
        struct stat facts;
        if (strlen(file->d_name) != sizeof found.name - 1 ||
            fstatat(dirfd(folder), file->d_name, &facts, AT_SYMLINK_NOFOLLOW))
            continue;
        memcpy(found.name, file->d_name, sizeof found.name);
        found.used = facts.st_mtime;
        found.size = TD_ROUND_UP((size_t)facts.st_size, BLOCK_BYTES);
        if (!td_vector_push(&entries, found))
            break;
    }
    if (entries.count)
        qsort(entries.items, entries.count, sizeof(entry), newest_first);
    for (size_t i = 0, total = 0; i < entries.count; i++) {
        total += entries.items[i].size;
        if (total > MAX_BYTES - SLACK_BYTES)
            unlinkat(dirfd(folder), entries.items[i].name, 0);
    }
    td_free(entries.items);
    closedir(folder);
}

void td_cache_store(td_hash key, td_bytes bytes) {
    static size_t slack;
    size_t size = TD_ROUND_UP(bytes.size + 2 * sizeof key, BLOCK_BYTES);
    if (size > SLACK_BYTES)
        return;
    if (size > slack) {
        trim();
        slack = SLACK_BYTES;
    }
    slack -= size;
    td_text file = {0}, path = {0};
    td_text_append(&file, bytes.data, bytes.size);
    td_text_append(&file, &key, sizeof key);
    td_hash sum = td_blake3(file.data, file.size);
    td_text_append(&file, &sum, sizeof sum);
    td_error ignored;
    if (file.failed || !find_path(td_hash_spell(key).text, &path) ||
        td_file_write(path.data, td_text_bytes(&file), &ignored))
        slack += size;
    td_text_free(&file);
    td_text_free(&path);
}

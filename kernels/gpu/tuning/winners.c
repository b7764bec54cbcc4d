/* A device's file is text: a heading with the format's version, a line for each class that has been
 * searched, and the hash of all that. Its name is a hash of whatever could change the winners. */
#include "kernels/gpu/tuning/winners.h"

#include "kernels/gpu/texts.h"
#include "runtime/base/blake3.h"
#include "runtime/base/file.h"

#include <stdio.h>
#include <string.h>

#define HEADING "tensord tuning 1\n"
#define FOLDER "tuning"
enum { MAX_FILE_BYTES = 4096, HASH_DIGITS = sizeof(td_hash_text) - 1 };

static td_status find_path(const td_gpu *gpu, td_text *out, td_error *error) {
    const td_driver_info *limits = gpu->limits;
    td_text key = {0};
    td_text_print(&key, HEADING "%d\n%s\n%s\n%u %u %u %u %d\n%s%s", limits->device.kind,
                  limits->device.name, limits->device.driver, limits->device.compute_units,
                  limits->features, limits->max_group_items, limits->shared_bytes,
                  gpu->shared_tiles, td_text_product, td_text_map);
    td_hash name = td_blake3(key.data, key.size);
    td_status status = td_text_check(&key, error);
    td_text_free(&key);
    TD_TRY(status);
    TD_TRY(td_cache_folder(FOLDER, out, error));
    td_text_print(out, "/%s", td_hash_spell(name).text);
    return td_text_check(out, error);
}

static bool is_sound(const td_text *file) {
    if (file->size <= HASH_DIGITS || strncmp(file->data, HEADING, strlen(HEADING)) != 0)
        return false;
    size_t covered = file->size - HASH_DIGITS - 1;
    return !memcmp(file->data + covered, td_hash_spell(td_blake3(file->data, covered)).text,
                   HASH_DIGITS);
}

static bool names(const td_text *file, td_shape_class shape, td_tile tile) {
    char line[2 * sizeof(td_tile_text)];
    snprintf(line, sizeof line, "\n%s: %s\n", td_shape_class_name(shape), td_tile_spell(tile).text);
    return strstr(file->data, line);
}

td_winners td_winners_load(const td_gpu *gpu) {
    td_winners winners = {0};
    td_text path = {0}, file = {0};
    td_error ignored;
    bool sound = !find_path(gpu, &path, &ignored) &&
                 !td_file_read(path.data, MAX_FILE_BYTES, &file, &ignored) && is_sound(&file);
    for (td_shape_class shape = 0; sound && shape < TD_SHAPE_CLASS_COUNT; shape++) {
        td_tile tiles[TD_MAX_CANDIDATES];
        for (size_t i = td_tile_candidates(gpu, shape, tiles); i--;)
            if (names(&file, shape, tiles[i])) {
                winners.tiles[shape] = tiles[i];
                winners.known |= 1u << shape;
            }
    }
    td_text_free(&path);
    td_text_free(&file);
    return winners;
}

td_status td_winners_store(const td_gpu *gpu, td_shape_class shape, td_tile tile, td_error *error) {
    td_winners winners = td_winners_load(gpu);
    winners.tiles[shape] = tile;
    winners.known |= 1u << shape;
    td_text path = {0}, file = {0};
    td_text_print(&file, HEADING);
    for (td_shape_class each = 0; each < TD_SHAPE_CLASS_COUNT; each++)
        if (winners.known >> each & 1)
            td_text_print(&file, "%s: %s\n", td_shape_class_name(each),
                          td_tile_spell(winners.tiles[each]).text);
    td_text_print(&file, "%s\n", td_hash_spell(td_blake3(file.data, file.size)).text);
    td_status status = td_text_check(&file, error);
    if (status == TD_OK)
        status = find_path(gpu, &path, error);
    if (status == TD_OK)
        status = td_file_write(path.data, td_text_bytes(&file), error);
    td_text_free(&path);
    td_text_free(&file);
    return status;
}

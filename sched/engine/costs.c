/* The cost model, and its file: a line for each device, `ID FINGERPRINT NAME=VALUE...`. */
#include "sched/engine/costs.h"

#include "runtime/base/blake3.h"
#include "runtime/base/file.h"
#include "runtime/base/lines.h"

#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char HEADER[] = "tensord-costs 1";

double td_costs_of_command(const td_costs *costs, const td_command *command) {
    td_work work = td_command_work(command);
    double rate = command->primitive == TD_CONVOLVE    ? costs->convolution
                  : command->primitive == TD_ATTENTION ? costs->attention
                  : command->primitive == TD_MATMUL    ? costs->matmul
                                                       : costs->matmul / 4;
    if (command->input_count && td_dtype_size(command->inputs[0].dtype) > 4)
        rate = fmin(rate, costs->float64);
    return costs->step + fmax(work.operations / rate, work.bytes / costs->bandwidth);
}

#define FIGURE(name)                                                                               \
    { #name, offsetof(td_costs, name) }
static const struct {
    const char *name;
    size_t offset;
} figures[] = {FIGURE(matmul),     FIGURE(convolution), FIGURE(attention), FIGURE(float64),
               FIGURE(bandwidth),  FIGURE(upload),      FIGURE(download),  FIGURE(step),
               FIGURE(round_trip), FIGURE(shares_cpu)};

static double *figure_of(td_costs *costs, size_t index) {
    return (double *)((char *)costs + figures[index].offset);
}

typedef struct entry {
    char id[16], fingerprint[17]; /* "*" fits any device */
    td_costs costs;
} entry;

struct td_cost_book {
    pthread_mutex_t lock;
    bool read, versioned;
    uint64_t edition;
    size_t count;
    entry entries[TD_MAX_DEVICES];
};

td_cost_book *td_cost_book_create(void) {
    return td_new(td_cost_book, 1);
}

void td_cost_book_destroy(td_cost_book *book) {
    td_free(book);
}

static entry *entry_for(td_cost_book *book, const char *id) {
    for (entry *at = book->entries; at < book->entries + book->count; at++)
        if (!strcmp(at->id, id))
            return at;
    return NULL;
}

static void put_entry(td_cost_book *book, const entry *fresh) {
    entry *place = entry_for(book, fresh->id);
    if (!place && book->count < TD_MAX_DEVICES)
        place = &book->entries[book->count++];
    if (place)
        *place = *fresh;
}

/* A line that is damaged or incomplete counts as no measurement. */
static td_status read_line(char *line, void *context, td_error *error) {
    (void)error;
    td_cost_book *book = context;
    book->versioned |= !strcmp(line, HEADER);
    const char *id = td_next_word(&line), *fingerprint = td_next_word(&line);
    if (!book->versioned || !fingerprint)
        return TD_OK;
    entry fresh = {0};
    snprintf(fresh.id, sizeof fresh.id, "%s", id);
    snprintf(fresh.fingerprint, sizeof fresh.fingerprint, "%s", fingerprint);
    size_t found = 0;
    for (char *word, *end; (word = td_next_word(&line));) {
        size_t size = strcspn(word, "=");
        double value = strtod(word + size + (word[size] != 0), &end);
        for (size_t i = 0; i < TD_COUNT_OF(figures); i++) {
            bool is_rate = figures[i].offset < offsetof(td_costs, step);
            if (strncmp(figures[i].name, word, size) != 0 || figures[i].name[size] || *end ||
                !(is_rate ? value > 0 : value >= 0))
                continue;
            *figure_of(&fresh.costs, i) = value;
            found |= (size_t)1 << i;
        }
    }
    if (found + 1 == (size_t)1 << TD_COUNT_OF(figures))
        put_entry(book, &fresh);
    return TD_OK;
}

static const char *given_path(void) {
    const char *path = getenv("TENSORD_COSTS");
    return path && *path ? path : NULL;
}

bool td_cost_book_is_given(void) {
    return given_path() != NULL;
}

static td_status find_path(td_text *path, td_error *error) {
    if (given_path()) {
        td_text_print(path, "%s", given_path());
    } else {
        TD_TRY(td_cache_folder("costs", path, error));
        td_text_print(path, "/devices");
    }
    return td_text_check(path, error);
}

/* Takes the lock. The file is read when first needed, which is not for small work. */
static void open_book(td_cost_book *book) {
    pthread_mutex_lock(&book->lock);
    if (book->read)
        return;
    book->read = true;
    td_error ignored;
    td_text path = {0};
    if (find_path(&path, &ignored) != TD_OK ||
        td_read_lines(path.data, read_line, book, &ignored) != TD_OK)
        book->count = 0;
    td_text_free(&path);
}

static entry entry_of(const td_device_info *device) {
    char text[sizeof device->name + sizeof device->driver + 16];
    int size = snprintf(text, sizeof text, "%s\n%s\n%u", device->name, device->driver,
                        device->compute_units);
    entry made = {0};
    memcpy(made.id, device->id, sizeof made.id);
    memcpy(made.fingerprint, td_hash_spell(td_blake3(text, (size_t)size)).text,
           sizeof made.fingerprint - 1);
    return made;
}

static bool look_up(td_cost_book *book, const char *id, const td_device_info *device,
                    td_costs *out) {
    open_book(book);
    const entry *found = entry_for(book, id);
    if (found && device && strcmp(found->fingerprint, "*") != 0 &&
        strcmp(found->fingerprint, entry_of(device).fingerprint) != 0)
        found = NULL;
    if (found)
        *out = found->costs;
    pthread_mutex_unlock(&book->lock);
    return found;
}

bool td_cost_book_find(td_cost_book *book, const td_device_info *device, td_costs *out) {
    double rate = 40e9 * device->compute_units;
    *out = (td_costs){rate, rate, rate, rate / 2, 20e9, INFINITY, INFINITY, 1e-6, 0, 1};
    return look_up(book, device->id, device, out);
}

bool td_cost_book_peek(td_cost_book *book, const char *id, td_costs *out) {
    return look_up(book, id, NULL, out);
}

size_t td_cost_book_list(td_cost_book *book, char (*ids)[16]) {
    open_book(book);
    size_t count = book->count;
    for (size_t i = 0; i < count; i++)
        memcpy(ids[i], book->entries[i].id, sizeof ids[i]);
    pthread_mutex_unlock(&book->lock);
    return count;
}

static td_status write_book(td_cost_book *book, td_text *path, td_text *text, td_error *error) {
    td_text_print(text, "%s\n", HEADER);
    for (entry *at = book->entries; at < book->entries + book->count; at++) {
        td_text_print(text, "%s %s", at->id, at->fingerprint);
        for (size_t i = 0; i < TD_COUNT_OF(figures); i++)
            td_text_print(text, " %s=%.4g", figures[i].name, *figure_of(&at->costs, i));
        td_text_print(text, "\n");
    }
    TD_TRY(td_text_check(text, error));
    TD_TRY(find_path(path, error));
    return td_file_write(path->data, td_text_bytes(text), error);
}

void td_cost_book_record(td_cost_book *book, const td_device_info *device, const td_costs *costs) {
    if (given_path())
        return; /* the operator's figures stand */
    entry fresh = entry_of(device);
    fresh.costs = *costs;
    td_error ignored;
    td_text path = {0}, text = {0};
    open_book(book);
    put_entry(book, &fresh);
    book->edition++;
    td_status status = write_book(book, &path, &text, &ignored);
    (void)status;
    pthread_mutex_unlock(&book->lock);
    td_text_free(&path);
    td_text_free(&text);
}

uint64_t td_cost_book_edition(td_cost_book *book) {
    pthread_mutex_lock(&book->lock);
    uint64_t edition = book->edition;
    pthread_mutex_unlock(&book->lock);
    return edition;
}

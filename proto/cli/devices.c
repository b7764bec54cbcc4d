/* `tensord devices`. */
#include "proto/cli/command.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

static void print_field(const char *key, const char *value) {
    printf("\"%s\": ", key);
    td_print_json_string(value, strlen(value));
    printf(", ");
}

/* The notes are for people, so they go beside the list and not into it. */
static void print_json(const td_remote_devices *list) {
    printf("[");
    for (size_t i = 0; i < list->count; i++) {
        const td_remote_device *device = &list->devices[i];
        printf("%s\n  {", i ? "," : "");
        print_field("id", device->id);
        print_field("kind", device->kind);
        print_field("name", device->name);
        print_field("driver", device->driver);
        printf("\"software\": %s, \"compute_units\": %" PRIu64 ", \"memory_bytes\": %" PRIu64
               ", \"max_buffer_bytes\": %" PRIu64 "}",
               device->software ? "true" : "false", device->compute_units, device->memory_bytes,
               device->max_buffer_bytes);
    }
    printf("\n]\n");
    fflush(stdout);
    for (size_t i = 0; i < list->note_count; i++)
        fprintf(stderr, "%s\n", list->notes[i]);
}

static void print_table(const td_remote_devices *list) {
    for (size_t i = 0; i < list->count; i++) {
        const td_remote_device *device = &list->devices[i];
        printf("%-10s%s%s\n%10s%s; %" PRIu64 " compute units, %.1f GiB\n", device->id, device->name,
               device->software ? " (software, on the CPU)" : "", "", device->driver,
               device->compute_units, (double)device->memory_bytes / (1 << 30));
    }
    for (size_t i = 0; i < list->note_count; i++)
        printf("%s%s\n", i ? "" : "\n", list->notes[i]);
}

td_status td_devices_command(td_command_line *line, td_error *error) {
    td_client *client;
    td_remote_devices *list;
    TD_TRY(td_connect(line, &client, error));
    td_status status = td_client_devices(client, &list, error);
    if (status == TD_OK)
        (line->json ? print_json : print_table)(list);
    td_remote_devices_free(list);
    td_client_close(client);
    return status;
}

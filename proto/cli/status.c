/* `tensord status`. */
#include "proto/cli/command.h"

#include <stdio.h>
#include <string.h>

static bool starts_group(const td_remote_status *status, size_t i) {
    return i == 0 || strcmp(status->figures[i - 1].name, status->figures[i].name) != 0;
}

static void print_json(const td_remote_status *status) {
    printf("{\n  \"server\": ");
    td_print_json_string(status->server, strlen(status->server));
    for (size_t i = 0; i < status->count; i++) {
        const td_remote_figure *figure = &status->figures[i];
        bool first = starts_group(status, i);
        bool last = i + 1 == status->count || starts_group(status, i + 1);
        printf(first ? ",\n  " : ", ");
        if (first) {
            td_print_json_string(figure->name, strlen(figure->name));
            printf(figure->of ? ": {" : ": ");
        }
        if (figure->of) {
            td_print_json_string(figure->of, strlen(figure->of));
            printf(": ");
        }
        printf("%.15g%s", figure->value, figure->of && last ? "}" : "");
    }
    printf("\n}\n");
}

static void print_table(const td_remote_status *status) {
    printf("%s\n", status->server);
    for (size_t i = 0; i < status->count; i++) {
        const td_remote_figure *figure = &status->figures[i];
        if (figure->of && figure->value == 0)
            continue;
        printf("%-28s%-18s", figure->name, figure->of ? figure->of : "");
        if (strstr(figure->name, "_bytes"))
            printf("%12.1f MiB\n", figure->value / (1 << 20));
        else if (strstr(figure->name, "_seconds"))
            printf("%12.1f s\n", figure->value);
        else
            printf("%12.0f\n", figure->value);
    }
}

td_status td_status_command(td_command_line *line, td_error *error) {
    td_client *client;
    td_remote_status *figures;
    TD_TRY(td_connect(line, &client, error));
    td_status status = td_client_status(client, &figures, error);
    if (status == TD_OK && td_client_server_pid(client))
        fprintf(stderr, "This is a private server, just started. Name another with --server.\n");
    if (status == TD_OK)
        (line->json ? print_json : print_table)(figures);
    td_remote_status_free(figures);
    td_client_close(client);
    return status;
}

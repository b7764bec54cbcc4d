/* The tensord program: its commands, its options and their parser. */
#include "proto/cli/command.h"

#include <ctype.h>
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { EXIT_USAGE = 2 };

typedef enum option_type { FLAG, TEXT, REPEATED, INT, SIGNED, COUNT, SECONDS } option_type;

typedef struct option {
    char key; /* by which commands list it */
    const char *name, *value;
    option_type type;
    size_t offset;
    const char *help; /* NULL if it is not for people */
} option;

#define AT(field) offsetof(td_command_line, field)
static const option options[] = {
    {'l', "--listen", "ENDPOINT", REPEATED, AT(listen),
     "ipc://PATH or tcp://HOST:PORT, where PORT may be *; repeatable"},
    {'c', "--config", "FILE", TEXT, AT(config), "read settings there; these options come after it"},
    {'E', "--state", "DIR", TEXT, AT(state), "keep jobs there, and resume them at the start"},
    {'K', "--key", "FILE", TEXT, AT(key), "the server's secret key, for TCP"},
    {'a', "--allowed-keys", "FILE", TEXT, AT(allowed_keys),
     "who may connect by TCP; read again on SIGHUP"},
    {'I', "--insecure", "", FLAG, AT(insecure),
     "allow TCP without keys: anybody can use and read it"},
    {'m', "--metrics", "HOST:PORT", TEXT, AT(metrics), "serve Prometheus metrics there, by HTTP"},
    {'L', "--log-level", "LEVEL", TEXT, AT(log_level),
     "error, warning, info (the default) or debug"},
    {'P', "--private", "PID", INT, AT(parent), NULL},
    {'i', "--input", "NAME=FILE.npy", REPEATED, AT(inputs), "an argument by name; repeatable"},
    {'O', "--output", "DIR", TEXT, AT(output), "write each result there as NAME.npy"},
    {'o', "-o", "FILE", TEXT, AT(output), "the file to write"},
    {'d', "--device", "D", TEXT, AT(device), "auto (the default), cpu, opencl:N or vulkan:N"},
    {'S', "--strict", "", FLAG, AT(strict), "fail rather than fall back to the CPU"},
    {'e', "--explain", "", FLAG, AT(explain),
     "list the steps, with device, reason, time and memory"},
    {'r', "--trace", "FILE", TEXT, AT(trace), "save a Chrome trace, with the kernels' source"},
    {'T', "--timeout", "SECONDS", SECONDS, AT(timeout), "end the call after this long"},
    {'b', "--budget", "UNITS", COUNT, AT(budget), "end the call after this many exec units"},
    {'D', "--device", "D", TEXT, AT(device), "only cpu, opencl:N or vulkan:N"},
    {'q', "--quick", "", FLAG, AT(quick), "fewer samples and smaller sizes"},
    {'u', "--tune", "", FLAG, AT(tune), "first search for each device's best tile sizes"},
    {'w', "--html", "FILE", TEXT, AT(html), "also write a page with a roofline plot"},
    {'C', "--compare", "", FLAG, AT(compare), "compare two runs that were saved from --json"},
    {'n', "--batch-size", "N", INT, AT(batch_size), "the items in each call; 64 by default"},
    {'p', "--priority", "N", SIGNED, AT(priority), "your jobs run from the highest to the lowest"},
    {'A', "--partial", "", FLAG, AT(partial), "fetch what is ready, without waiting"},
    {'g', "--signing", "", FLAG, AT(signing), "make keys for `tensord sign`, not for connecting"},
    {'G', "--key", "FILE", TEXT, AT(key), "the secret key from `tensord keygen --signing`"},
    {'y', "--identity", "", FLAG, AT(identity), "also print the hash that .depends takes"},
    {'j', "--json", "", FLAG, AT(json), "print JSON"},
    {'s', "--server", "ENDPOINT", TEXT, AT(server),
     "the server to use; else $TENSORD_SERVER, else a private one"},
    {'k', "--key", "FILE", TEXT, AT(key), "your secret key, for TCP; else $TENSORD_KEY"},
    {'V', "--server-key", "FILE", TEXT, AT(server_key),
     "the server's public key; else $TENSORD_SERVER_KEY"},
    {'t', "--threads", "N", INT, AT(threads), "threads of the cpu device; one a core by default"},
    {'h', "--help", "", FLAG, AT(help), "show this"},
};

typedef struct command {
    const char *name, *operands;
    size_t fewest, most;
    const char *options;
    td_command *run;
    const char *summary, *example;
} command;

static const command commands[] = {
    {"serve", "", 0, 0, "lcEKaImLPth", td_serve_command, "Serve clients until SIGTERM or Ctrl-C",
     "serve --listen ipc:///run/user/1000/tensord.sock"},
    {"run", " MODULE [FUNCTION [ARG...]]", 1, SIZE_MAX, "iOdSerTbskVth", td_run_command,
     "Call a function of a .vbc, .vbca, .vasm or .onnx file",
     "run model.onnx --input x=picture.npy --output results --device vulkan"},
    {"devices", "", 0, 0, "jskVh", td_devices_command,
     "List the devices, and what to install for more", "devices --json"},
    {"status", "", 0, 0, "jskVh", td_status_command, "Show a server's clients, work and memory",
     "status --server tcp://host:7420 --key alice.key --server-key server.pub"},
    {"bench", " [--compare A.json B.json]", 0, 2, "DquwCjskVth", td_bench_command,
     "Measure the devices, and have `auto` go by that", "bench --quick --html bench.html"},
    {"job",
     " submit MODULE [FUNCTION] [FILE.npy|FOLDER]...\n       tensord job list\n"
     "       tensord job show|wait|fetch|cancel|delete|prioritize ID",
     1, SIZE_MAX, "iOdSTbnpAjskVth", td_job_command,
     "Run a function over many items in the background",
     "job submit model.onnx --input x=images.npy --batch-size 32"},
    {"asm", " FILE.vasm -o FILE.vbc", 1, 1, "oh", td_asm_command, "Assemble and verify a module",
     "asm fib.vasm -o fib.vbc"},
    {"dis", " FILE.vbc", 1, 1, "oh", td_dis_command, "Print a module as assembly", "dis fib.vbc"},
    {"verify", " FILE.vbc", 1, 1, "yh", td_verify_command,
     "Check a module as a server would, and list its defects", "verify fib.vbc"},
    {"pack", " FILE.vbc... -o FILE.vbca", 1, SIZE_MAX, "oh", td_pack_command,
     "Put modules that import from each other into an archive",
     "pack app.vbc library.vbc -o app.vbca"},
    {"sign", " FILE.vbc --key FILE -o FILE.vbc", 1, 1, "Goh", td_sign_command,
     "Sign a module, or each of an archive's", "sign app.vbca --key builder.key -o signed.vbca"},
    {"import", " MODEL.onnx -o MODEL.vbc", 1, 1, "oh", td_import_command,
     "Turn an ONNX model into a module", "import model.onnx -o model.vbc"},
    {"keygen", " NAME", 1, 1, "gh", td_keygen_command, "Make a pair of keys, NAME.key and NAME.pub",
     "keygen alice"},
};

static void print_overview(FILE *out) {
    fputs("Usage: tensord COMMAND [OPTION...]\n\n"
          "Runs verified bytecode on OpenCL, Vulkan and the CPU.\n\nCommands:\n",
          out);
    for (size_t i = 0; i < TD_COUNT_OF(commands); i++)
        fprintf(out, "  %-9s%s\n", commands[i].name, commands[i].summary);
    fputs("\nExamples:\n", out);
    for (size_t i = 0; i < TD_COUNT_OF(commands); i++)
        fprintf(out, "  tensord %s\n", commands[i].example);
    fputs(
        "\n`tensord COMMAND --help` lists a command's options, `tensord --version` the version.\n",
        out);
}

static void print_help(const command *chosen) {
    printf("Usage: tensord %s%s [OPTION...]\n\n%s.\n\nOptions:\n", chosen->name, chosen->operands,
           chosen->summary);
    for (const option *o = options; o < options + TD_COUNT_OF(options); o++)
        if (o->help && strchr(chosen->options, o->key))
            printf("  %s %-*s%s\n", o->name, 23 - (int)strlen(o->name), o->value, o->help);
    printf("\nExample:\n  tensord %s\n", chosen->example);
}

static td_status set_number(const option *o, const char *value, void *field, td_error *error) {
    char *end;
    errno = 0;
    bool fits;
    if (o->type == SECONDS)
        fits = (*(double *)field = strtod(value, &end)) > 0;
    else if (o->type == SIGNED)
        fits = (*(int64_t *)field = strtoll(value, &end, 10)) > INT64_MIN;
    else
        fits = (*(uint64_t *)field = strtoull(value, &end, 10)) <=
               (o->type == INT ? INT_MAX : INT64_MAX);
    if (!fits || errno || *end || end == value || (*value == '-' && o->type != SIGNED))
        return td_fail(error, TD_INVALID_ARGUMENT, "%s takes %s, not \"%s\"", o->name,
                       o->type == SECONDS  ? "a number above 0"
                       : o->type == SIGNED ? "a whole number"
                                           : "a whole number of 0 or more",
                       value);
    return TD_OK;
}

static td_status set_option(const option *o, const char *value, td_command_line *line,
                            td_error *error) {
    void *field = (char *)line + o->offset;
    if (o->type == FLAG ? value != NULL : !value || !*value)
        return td_fail(error, TD_INVALID_ARGUMENT, "%s takes %s", o->name,
                       o->type == FLAG ? "no value" : o->value);
    switch (o->type) {
    case FLAG: *(bool *)field = true; return TD_OK;
    case TEXT: *(const char **)field = value; return TD_OK;
    case REPEATED:
        return td_vector_push((td_words *)field, value) ? TD_OK : td_out_of_memory(error);
    default: return set_number(o, value, field, error);
    }
}

static const option *find_option(const command *chosen, const char *word, size_t size) {
    for (const option *o = options; o < options + TD_COUNT_OF(options); o++) {
        bool is_short = size == 2 && word[1] == tolower(o->key) && strchr("ho", word[1]);
        bool is_long = strlen(o->name) == size && !strncmp(o->name, word, size);
        if ((is_short || is_long) && strchr(chosen->options, o->key))
            return o;
    }
    return NULL;
}

/* A negative number is an operand. */
static bool is_option(const char *word) {
    char *end;
    strtod(word, &end);
    return word[0] == '-' && word[1] && end == word;
}

static td_status parse(const command *chosen, char **words, td_command_line *line,
                       td_error *error) {
    for (bool only_operands = false; *words; words++) {
        const char *word = *words;
        size_t size = strcspn(word, "=");
        if (only_operands || !is_option(word)) {
            if (!td_vector_push(&line->operands, word))
                return td_out_of_memory(error);
        } else if (!strcmp(word, "--")) {
            only_operands = true;
        } else {
            const option *o = find_option(chosen, word, size);
            if (!o)
                return td_fail(error, TD_INVALID_ARGUMENT, "there is no option %.*s", (int)size,
                               word);
            const char *value = word[size] ? word + size + 1 : NULL;
            if (!value && o->type != FLAG && words[1])
                value = *++words;
            TD_TRY(set_option(o, value, line, error));
        }
    }
    if (line->operands.count < chosen->fewest && !line->help)
        return td_fail(error, TD_INVALID_ARGUMENT, "an argument is missing");
    if (line->operands.count > chosen->most)
        return td_fail(error, TD_INVALID_ARGUMENT, "\"%s\" is one argument too many",
                       line->operands.items[chosen->most]);
    return TD_OK;
}

static int run(const command *chosen, char **words) {
    static td_error error;
    td_command_line line = {0};
    td_status status = parse(chosen, words, &line, &error);
    line.misused = status != TD_OK;
    if (status == TD_OK && line.help)
        print_help(chosen);
    else if (status == TD_OK)
        status = chosen->run(&line, &error);
    if (status == TD_OK && (fflush(stdout) || ferror(stdout)))
        status = td_fail(&error, TD_IO_ERROR, "cannot write the output: %s", strerror(errno));
    td_free(line.operands.items);
    td_free(line.listen.items);
    td_free(line.inputs.items);
    if (td_interrupt) {
        signal(td_interrupt, SIG_DFL);
        raise(td_interrupt);
    }
    if (status == TD_OK)
        return EXIT_SUCCESS;
    if (line.misused) {
        fprintf(stderr, "tensord %s: %s\nUsage: tensord %s%s [OPTION...]; --help has more\n",
                chosen->name, error.message, chosen->name, chosen->operands);
        return EXIT_USAGE;
    }
    fprintf(stderr, "tensord: %s: %s\n", td_status_name(status), error.message);
    return EXIT_FAILURE;
}

int main(int count, char **words) {
    if (count < 2) {
        print_overview(stderr);
        return EXIT_USAGE;
    }
    if (!strcmp(words[1], "--version")) {
        puts("tensord " TD_VERSION);
        return EXIT_SUCCESS;
    }
    bool help = !strcmp(words[1], "--help") || !strcmp(words[1], "-h") || !strcmp(words[1], "help");
    if (help && count == 2) {
        print_overview(stdout);
        return EXIT_SUCCESS;
    }
    const char *name = words[help ? 2 : 1];
    for (size_t i = 0; i < TD_COUNT_OF(commands); i++)
        if (!strcmp(commands[i].name, name))
            return run(&commands[i], help ? (char *[]){"--help", NULL} : words + 2);
    fprintf(stderr, "tensord: there is no command \"%s\"\n\n", name);
    print_overview(stderr);
    return EXIT_USAGE;
}

/* Every opcode is executed by a file in opcodes/, or else is shown to be refused.
 *
 * Each exported function there runs on the cpu, with no arguments. A comment after an instruction:
 *   ; => TEXT       the last repr of its first operand, just after it, is TEXT
 *   ; fails: TEXT   the call ends there, with TEXT in its message
 * The files are rewritten to log each line that is reached. A kernel cannot log, so there a trap
 * is put before one instruction at a time, and must be hit. */
#include "runtime/asm/assembly.h"
#include "runtime/base/file.h"
#include "runtime/base/lines.h"
#include "runtime/isa/opcodes.h"
#include "runtime/vm/services.h"
#include "tests/sched/harness.h"

#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef struct line {
    const char *label, *code, *comment; /* each may be "" */
    const td_opcode_info *info;         /* NULL unless the code is an instruction */
    bool in_kernel, reached, failed;
    char seen[512];
} line;

typedef struct script {
    const char *path;
    TD_VECTOR(line) lines;
} script;

static bool executed[1 << 16];
static int mistakes;
static td_error error;

#define mistake(s, number, format, ...)                                                            \
    (mistakes++, print_error("%s:%zu: " format "\n", (s)->path, (size_t)(number) + 1, __VA_ARGS__))

static const char *after(const char *text, const char *start) {
    return strncmp(text, start, strlen(start)) ? NULL : text + strlen(start);
}

static line read_line(char *text, bool *in_kernel) {
    line made = {"", "", ""};
    char *at = text;
    for (bool quoted = false; *at && (quoted || *at != ';'); at++) {
        quoted ^= *at == '"';
        at += *at == '\\' && at[1];
    }
    if (*at)
        made.comment = td_trim(at + 1);
    *at = 0;
    text = td_trim(text);
    if (text[strcspn(text, " :")] == ':')
        made.label = strsep(&text, ":");
    made.code = td_trim(text);
    size_t size = strcspn(made.code, " ");
    for (size_t i = 0; i < td_opcode_count; i++)
        if (strlen(td_opcodes[i].name) == size && after(made.code, td_opcodes[i].name))
            made.info = &td_opcodes[i];
    *in_kernel |= after(made.code, ".kernel") || after(made.code, ".device");
    *in_kernel &= !after(made.code, ".end");
    made.in_kernel = *in_kernel;
    return made;
}

/* Nothing may stand before a Case, which is reached with its Switch. */
static bool is_case(const line *at) {
    return at->info && !strcmp(at->info->name, "Case");
}

static td_instance *instrument(const script *s, size_t trapped) {
    td_text out = {0};
    bool declared = false;
    for (size_t n = 0; n < s->lines.count; n++) {
        const line *at = &s->lines.items[n];
        bool logs = at->info && !at->in_kernel && !is_case(at);
        declared &= !after(at->code, ".end");
        if (logs && !declared)
            td_text_print(&out, ".reg mark_, seen_: str\n");
        declared |= logs;
        if (*at->label)
            td_text_print(&out, "%s:\n", at->label);
        if (at->info)
            td_text_print(&out, ".line %zu \"line\"\n%s", n + 1,
                          n == trapped ? "Unreachable\n" : "");
        if (logs)
            td_text_print(&out, "LoadK mark_, \"@%zu\"\nLogDebug mark_\n", n);
        td_text_print(&out, "%s\n", at->code);
        if (!logs || !after(at->comment, "=> "))
            continue;
        const char *first = at->code + strlen(at->info->name);
        td_text_print(&out,
                      "MetaQuote seen_, %.*s\nLoadK mark_, \"@%zu=\"\n"
                      "Concat mark_, mark_, seen_\nLogDebug mark_\n",
                      (int)strcspn(first, ","), first, n);
    }
    td_instance *instance = load(out.data);
    td_text_free(&out);
    return instance;
}

/* Returns the last line reached that is meant to fail, or 0. */
static size_t read_marks(script *s, const td_outbox *outbox) {
    size_t last = 0;
    const char *text = outbox->text.data;
    for (size_t i = 0; i < outbox->entries.count; text += outbox->entries.items[i++].size) {
        char mark[sizeof s->lines.items->seen], *end;
        snprintf(mark, sizeof mark, "%.*s", (int)outbox->entries.items[i].size, text);
        if (*mark != '@')
            continue;
        line *at = &s->lines.items[strtoul(mark + 1, &end, 10)];
        at->reached = true;
        last = after(at->comment, "fails: ") ? (size_t)(at - s->lines.items) : last;
        if (*end == '=')
            snprintf(at->seen, sizeof at->seen, "%s", end + 1);
    }
    return last;
}

/* Returns the line where the call failed, or SIZE_MAX. */
static size_t run(script *s, td_instance *instance, uint32_t function) {
    td_heap heap = {.limit = 1 << 26};
    td_services services = {{.room = 1 << 26}};
    td_task_options options = {.device = "cpu",
                               .budget = 1 << 30,
                               .max_depth = 1000,
                               .heap = &heap,
                               .services = &services};
    td_task *task;
    td_value result;
    td_status status = td_task_create(instance, function, NULL, &options, &task, &error);
    for (bool finished = false; !status && !finished;)
        status = td_task_run(task, 1000, &finished, &result, &error);
    if (!status)
        td_value_release(td_module_signature(td_instance_module(instance), function)->returns,
                         result);
    td_task_destroy(task);
    assert_int_equal(heap.used, 0);
    size_t last = read_marks(s, &services.outbox);
    td_outbox_clear(&services.outbox);
    /* An exception's message names where it was first thrown. */
    if (status && last)
        return last;
    const char *place = status ? strstr(error.message, " at line:") : NULL;
    return !status ? SIZE_MAX : place ? strtoul(place + strlen(" at line:"), NULL, 10) - 1 : 0;
}

/* Returns whether the trap before line `trapped` was hit. With SIZE_MAX, judges the failures. */
static bool run_all(script *s, size_t trapped) {
    td_instance *instance = instrument(s, trapped);
    const td_module *module = td_instance_module(instance);
    bool hit = false;
    for (uint32_t f = 0; f < td_module_function_count(module) && !hit; f++) {
        if (!td_module_signature(module, f)->exported)
            continue;
        assert_int_equal(td_module_signature(module, f)->parameter_count, 0);
        size_t n = run(s, instance, f);
        if (n == SIZE_MAX || trapped != SIZE_MAX) {
            hit = n != SIZE_MAX && n == trapped && strstr(error.message, "unreachable");
            continue;
        }
        const char *wanted = after(s->lines.items[n].comment, "fails: ");
        s->lines.items[n].failed = true;
        if (!wanted || !strstr(error.message, wanted))
            mistake(s, n, "failed with: %s", error.message);
    }
    td_instance_release(instance);
    return hit;
}

static void judge(script *s) {
    run_all(s, SIZE_MAX);
    for (size_t n = 0; n < s->lines.count; n++) {
        line *at = &s->lines.items[n];
        const char *wanted = after(at->comment, "=> ");
        if (!at->info)
            continue;
        if (wanted && strcmp(wanted, at->seen) != 0)
            mistake(s, n, "%s gave %s, not %s", at->info->name, at->seen, wanted);
        if (after(at->comment, "fails: ") && !at->failed)
            mistake(s, n, "%s did not fail", at->info->name);
        if (is_case(at))
            at->reached = at[-1].reached;
        if (at->in_kernel && at->info->flags & TD_KERNEL_ONLY && !executed[at->info->opcode])
            at->reached = run_all(s, n);
        executed[at->info->opcode] |= at->reached;
    }
}

static void run_file(const char *path) {
    td_text text = {0};
    script s = {path};
    bool in_kernel = false;
    assert_int_equal(td_file_read(path, 1 << 20, &text, &error), TD_OK);
    for (char *rest = text.data; rest;)
        assert_true(td_vector_push(&s.lines, read_line(strsep(&rest, "\n"), &in_kernel)));
    judge(&s);
    td_free(s.lines.items);
    td_text_free(&text);
}

static bool is_refused_by_name(const td_opcode_info *info) {
    char text[128], wanted[128];
    td_text bytes = {0};
    td_module *module = NULL;
    snprintf(text, sizeof text, ".func f()\n%s\nRetV\n.end\n", info->name);
    snprintf(wanted, sizeof wanted, "%s is never open to a client", info->name);
    bool refused = !td_assemble(&(td_assembly){{(uint8_t *)text, strlen(text)}}, &bytes, &error) &&
                   td_module_load(td_text_bytes(&bytes), &module, &error) == TD_VERIFY_ERROR &&
                   strstr(error.message, wanted);
    td_module_release(module);
    td_text_free(&bytes);
    return refused;
}

static void every_opcode_is_executed_or_refused(void **state) {
    (void)state;
    glob_t files;
    assert_int_equal(glob(TD_TEST_FOLDER "/opcodes/*.vasm", 0, NULL, &files), 0);
    for (size_t i = 0; i < files.gl_pathc; i++) {
        print_message("%s\n", strrchr(files.gl_pathv[i], '/') + 1);
        run_file(files.gl_pathv[i]);
    }
    globfree(&files);
    for (const td_opcode_info *info = td_opcodes; info < td_opcodes + td_opcode_count; info++) {
        if (info->flags & TD_FORBIDDEN ? is_refused_by_name(info) : executed[info->opcode])
            continue;
        print_error("no test executes %s\n", info->name);
        mistakes++;
    }
    assert_int_equal(mistakes, 0);
}

int main(void) {
    const struct CMUnitTest tests[] = {cmocka_unit_test(every_opcode_is_executed_or_refused)};
    return cmocka_run_group_tests(tests, start_engine, stop_engine);
}

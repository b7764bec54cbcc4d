/* The commands that work on module files and need no server: asm, dis, verify and import. */
#include "proto/cli/command.h"
#include "runtime/asm/assembly.h"
#include "runtime/base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

/* Constants written out as numbers take several times their bytes. */
#define MAX_ASSEMBLY_BYTES (8 * TD_MAX_MODULE_BYTES)

static bool has_suffix(const char *path, const char *suffix) {
    const char *dot = strrchr(path, '.');
    return dot && !strcasecmp(dot, suffix);
}

/* ---- The importer, which is in the Python package ---- */

static const char *find_python(td_text *beside) {
    const char *named = getenv("TENSORD_PYTHON");
    td_error ignored;
    if (named && *named)
        return named;
    if (td_program_neighbour("python3", beside, &ignored) == TD_OK && !access(beside->data, X_OK))
        return beside->data;
    return "python3";
}

/* Returns the wait status, or a negated errno. Its output joins our errors, or goes nowhere. */
static int run_program(const char *const *arguments, bool quiet) {
    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    if (quiet)
        posix_spawn_file_actions_addopen(&files, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
    posix_spawn_file_actions_adddup2(&files, STDERR_FILENO, STDOUT_FILENO);
    pid_t pid;
    int status,
        failure = posix_spawnp(&pid, arguments[0], &files, NULL, (char **)arguments, environ);
    posix_spawn_file_actions_destroy(&files);
    while (!failure && waitpid(pid, &status, 0) < 0) {
        failure = errno == EINTR ? 0 : errno;
        if (td_interrupt)
            kill(pid, SIGTERM);
    }
    return failure ? -failure : status;
}

static td_status run_importer(const char *python, const char *model, const char *output,
                              td_error *error) {
    static const char remedy[] =
        "install it with `pip install \"tensord[onnx]\"`, or name a Python "
        "that has it in TENSORD_PYTHON";
    if (access(model, R_OK))
        return td_file_fail("read", model, error);
    int status =
        run_program((const char *[]){python, "-m", "tensord.onnx", model, "-o", output, 0}, false);
    if (status == 0)
        return TD_OK;
    if (status < 0)
        return td_fail(error, TD_NOT_FOUND,
                       "ONNX models need the tensord Python package, and %s cannot be run (%s); %s",
                       python, strerror(-status), remedy);
    if (!td_interrupt &&
        run_program((const char *[]){python, "-c", "import onnx, tensord.onnx", 0}, true) != 0)
        return td_fail(error, TD_NOT_FOUND,
                       "ONNX models need the tensord Python package with onnx, which %s lacks; %s",
                       python, remedy);
    return td_fail(error, TD_COMPILE_ERROR, "%s could not be imported", model);
}

static td_status import_model(const char *model, const char *output, td_error *error) {
    td_text beside = {0};
    td_catch_interrupts();
    td_status status = run_importer(find_python(&beside), model, output, error);
    td_text_free(&beside);
    return status;
}

static td_status read_model(const char *path, td_text *out, td_error *error) {
    td_text folder = {0};
    char file[PATH_MAX];
    td_status status = td_temporary_folder(PATH_MAX / 2, &folder, error);
    if (status == TD_OK) {
        snprintf(file, sizeof file, "%s/model.vbc", folder.data);
        status = import_model(path, file, error);
        if (status == TD_OK)
            status = td_file_read(file, TD_MAX_MODULE_BYTES, out, error);
        unlink(file);
        rmdir(folder.data);
    }
    td_text_free(&folder);
    return status;
}

/* ---- Reading and writing modules ---- */

static td_status read_assembly(const char *path, td_text *out, td_error *error) {
    td_text text = {0};
    td_status status = td_file_read(path, MAX_ASSEMBLY_BYTES, &text, error);
    if (status == TD_OK)
        status = td_assemble(&(td_assembly){td_text_bytes(&text), path}, out, error);
    td_text_free(&text);
    return status;
}

td_status td_read_module(const char *path, td_text *out, td_error *error) {
    return has_suffix(path, ".vasm")   ? read_assembly(path, out, error)
           : has_suffix(path, ".onnx") ? read_model(path, out, error)
                                       : td_file_read(path, TD_MAX_MODULE_BYTES, out, error);
}

typedef td_status reader(const char *path, td_text *out, td_error *error);

static td_status load(const char *path, reader *read_bytes, td_module **out, td_error *error) {
    td_text bytes = {0};
    td_status status = read_bytes(path, &bytes, error);
    if (status == TD_OK && (status = td_module_load(td_text_bytes(&bytes), out, error)) != TD_OK)
        td_error_prepend(error, "%s: ", path);
    td_text_free(&bytes);
    return status;
}

td_status td_check_output(td_command_line *line, td_error *error) {
    struct stat input, output;
    line->misused = true;
    if (!line->output)
        return td_fail(error, TD_INVALID_ARGUMENT, "-o is missing");
    for (size_t i = 0; i < line->operands.count; i++)
        if (!stat(line->operands.items[i], &input) && !stat(line->output, &output) &&
            S_ISREG(input.st_mode) && input.st_dev == output.st_dev &&
            input.st_ino == output.st_ino)
            return td_fail(error, TD_INVALID_ARGUMENT, "-o %s would overwrite the input",
                           line->output);
    line->misused = false;
    return TD_OK;
}

td_status td_asm_command(td_command_line *line, td_error *error) {
    td_module *module;
    TD_TRY(td_check_output(line, error));
    TD_TRY(load(line->operands.items[0], read_assembly, &module, error));
    td_status status = td_file_write(line->output, td_module_bytes(module), error);
    td_module_release(module);
    return status;
}

td_status td_dis_command(td_command_line *line, td_error *error) {
    td_module *module;
    td_text text = {0};
    if (line->output)
        TD_TRY(td_check_output(line, error));
    TD_TRY(load(line->operands.items[0], td_read_module, &module, error));
    td_status status = td_disassemble(module, &text, error);
    if (status == TD_OK && line->output)
        status = td_file_write(line->output, td_text_bytes(&text), error);
    else if (status == TD_OK && text.size > 0)
        fwrite(text.data, 1, text.size, stdout);
    td_text_free(&text);
    td_module_release(module);
    return status;
}

td_status td_verify_command(td_command_line *line, td_error *error) {
    td_module *module;
    TD_TRY(load(line->operands.items[0], td_read_module, &module, error));
    uint32_t count = td_module_function_count(module);
    printf("%s: ok, %u function%s, %zu bytes\n", line->operands.items[0], count,
           count == 1 ? "" : "s", td_module_bytes(module).size);
    if (line->identity)
        printf("identity %s\n", td_hash_spell(td_module_identity(module)).text);
    td_module_release(module);
    return TD_OK;
}

td_status td_import_command(td_command_line *line, td_error *error) {
    TD_TRY(td_check_output(line, error));
    return import_model(line->operands.items[0], line->output, error);
}

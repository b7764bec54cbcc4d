/* Running the verifier's passes over a module, and listing what they find. */
#include "runtime/module/verifier.h"

#include <stdarg.h>
#include <stdio.h>

enum { MAX_FLOW_STEPS = 1 << 27, LONGEST_DEFECT = 1200 };

bool td_defects_full(const td_verifier *verifier) {
    return verifier->defects.failed ||
           verifier->defects.size > sizeof((td_error *)0)->message - LONGEST_DEFECT;
}

void td_defect(td_verifier *verifier, uint32_t instruction, const char *format, ...) {
    verifier->defect_count++;
    if (td_defects_full(verifier))
        return;
    const td_function *function = verifier->function;
    td_text *out = &verifier->defects;
    td_text_print(out, "\n%zu. in %.*s()", ++verifier->listed_count,
                  td_name_clip(function->signature.name), function->signature.name);
    if (instruction != TD_NO_INSTRUCTION)
        td_text_print(out, ", instruction %u", instruction);
    if (instruction < function->instruction_count) {
        const td_instruction *at = &function->instructions[instruction];
        td_text_print(out, " (%s)", at->info->name);
        td_instruction_locate(at, out);
    }
    char what[LONGEST_DEFECT / 2];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(what, sizeof what, format, arguments);
    va_end(arguments);
    td_text_print(out, ": %s", what);
}

/* The string table has no repeats, so names are compared by their addresses. */
static td_status check_names(td_verifier *verifier, td_table *seen, td_error *error) {
    const td_signature *signature = &verifier->function->signature;
    for (uint32_t i = 0; i < signature->parameter_count; i++) {
        const char *name = signature->parameters[i].name;
        uint32_t first = 0;
        while (signature->parameters[first].name != name)
            first++;
        if (first < i)
            td_defect(verifier, TD_NO_INSTRUCTION, "two parameters are named %.*s",
                      td_name_clip(name), name);
    }
    if (td_table_get(seen, &signature->name, sizeof signature->name))
        td_defect(verifier, TD_NO_INSTRUCTION, "an earlier function has the same name");
    else if (!td_table_put(seen, &signature->name, sizeof signature->name, verifier->function) ||
             (signature->exported && !td_table_put(&verifier->module->exports, signature->name,
                                                   strlen(signature->name), verifier->function)))
        return td_out_of_memory(error);
    return TD_OK;
}

static td_status check_function(td_verifier *verifier, td_table *names, td_error *error) {
    bool whole;
    if (verifier->function <
        verifier->module->functions + td_stored_function_count(verifier->module))
        TD_TRY(check_names(verifier, names, error));
    TD_TRY(td_function_decode(verifier, &whole, error));
    for (uint32_t i = 0; i < verifier->function->instruction_count; i++)
        td_instruction_check(verifier, i);
    TD_TRY(verifier->status);
    TD_TRY(td_function_check_kind(verifier, error));
    return whole && verifier->steps_left >= 0 ? td_function_analyse(verifier, error) : TD_OK;
}

typedef struct caller {
    uint32_t function;
    const struct caller *next;
} caller;

/* Spreads writes_tensors from the functions that write to all that can reach them. */
static bool spread_writes(td_module *module, td_arena *scratch) {
    const caller **callers = td_arena_new(scratch, const caller *, module->function_count);
    uint32_t *pending = td_arena_new(scratch, uint32_t, module->function_count), count = 0;
    if (!callers || !pending)
        return false;
    for (uint32_t f = 0; f < module->function_count; f++) {
        td_function *function = &module->functions[f];
        for (uint32_t i = 0; i < function->instruction_count; i++) {
            const td_instruction *instruction = &function->instructions[i];
            td_opcode opcode = instruction->info->opcode;
            if (instruction->info->flags & TD_WRITES_TENSOR || opcode == TD_OP_CALL_V ||
                opcode == TD_OP_CALL_C)
                function->signature.writes_tensors = true;
            if (!strchr(instruction->info->operands, 'p') && opcode != TD_OP_CALL_M)
                continue;
            uint32_t callee = instruction->callee;
            caller *edge = td_arena_new(scratch, caller, 1);
            if (!edge)
                return false;
            *edge = (caller){f, callers[callee]};
            callers[callee] = edge;
        }
        if (function->signature.writes_tensors)
            pending[count++] = f;
    }
    while (count) {
        for (const caller *edge = callers[pending[--count]]; edge; edge = edge->next) {
            td_signature *signature = &module->functions[edge->function].signature;
            if (!signature->writes_tensors)
                pending[count++] = edge->function;
            signature->writes_tensors = true;
        }
    }
    return true;
}

static td_status report(const td_verifier *verifier, td_error *error) {
    TD_TRY(td_text_check(&verifier->defects, error));
    td_error_set(error, TD_VERIFY_ERROR, TD_FAULT_NONE, "the module has %zu defect%s:%s",
                 verifier->defect_count, verifier->defect_count == 1 ? "" : "s",
                 verifier->defects.data);
    if (verifier->listed_count < verifier->defect_count)
        td_error_append(error, "\nand %zu more", verifier->defect_count - verifier->listed_count);
    return TD_VERIFY_ERROR;
}

td_status td_module_verify(td_module *module, td_error *error) {
    td_verifier verifier = {module, .steps_left = MAX_FLOW_STEPS, .error = error};
    td_table names = {0};
    td_arena scratch = {0};
    td_status status = td_generics_prepare(&verifier, error);
    for (uint32_t f = 0; f < module->function_count && !status; f++) {
        verifier.function = &module->functions[f];
        status = check_function(&verifier, &names, error);
    }
    if (!status && !verifier.defect_count)
        status = td_kernels_analyse(&verifier, error);
    if (!status && verifier.defect_count)
        status = report(&verifier, error);
    if (!status && !spread_writes(module, &scratch))
        status = td_out_of_memory(error);
    td_arena_free(&scratch);
    td_table_free(&names);
    td_table_free(&verifier.generics);
    td_text_free(&verifier.defects);
    return status;
}

/* Assembling, loading and running text in tests, with a host whose tensors are single numbers. */
#include "tests/runtime/support.h"

#include "runtime/module/format.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

void assert_ok(td_status status, const td_error *error) {
    if (status)
        fail_msg("%s: %s", td_status_name(status), error->message);
}

void assert_contains(const char *text, const char *part) {
    if (!strstr(text, part))
        fail_msg("\"%s\" is not in \"%s\"", part, text);
}

td_status try_assemble(const char *text, td_text *out, td_error *error) {
    return td_assemble(&(td_assembly){{(const uint8_t *)text, strlen(text)}, "test.vasm"}, out,
                       error);
}

td_status try_load(const char *text, td_module **out, td_error *error) {
    td_text bytes = {0};
    *out = NULL;
    td_status status = try_assemble(text, &bytes, error);
    if (!status)
        status = td_module_load(td_text_bytes(&bytes), out, error);
    td_text_free(&bytes);
    return status;
}

td_text assemble_text(const char *text) {
    td_text bytes = {0};
    td_error error;
    assert_ok(try_assemble(text, &bytes, &error), &error);
    return bytes;
}

td_module *load_text(const char *text) {
    td_module *module;
    td_error error;
    td_text listing = {0};
    assert_ok(try_load(text, &module, &error), &error);
    assert_ok(td_disassemble(module, &listing, &error), &error);
    td_text again = assemble_text(listing.data);
    td_bytes bytes = td_module_bytes(module);
    if (again.size != bytes.size || memcmp(again.data, bytes.data, bytes.size) != 0)
        fail_msg("this assembles to other bytes than it came from:\n%s", listing.data);
    td_text_free(&again);
    td_text_free(&listing);
    return module;
}

void restamp(td_text *module) {
    td_hash hash = td_module_content_hash(td_text_bytes(module));
    memcpy(module->data + offsetof(td_module_header, content_hash), &hash, sizeof hash);
}

static void destroy_tensor(td_object *object) {
    ((mock_tensor *)object)->host->alive--;
    free(object);
}

td_value mock_tensor_make(mock_host *host, double value) {
    mock_tensor *tensor = malloc(sizeof *tensor);
    if (!tensor)
        abort();
    *tensor = (mock_tensor){{1, destroy_tensor}, host, value};
    host->alive++;
    return (td_value){.object = &tensor->object};
}

static td_status execute(td_host *base, td_host_request *request, td_error *error) {
    mock_host *host = (mock_host *)base;
    size_t logged = strlen(host->log);
    if (logged + 1 < sizeof host->log)
        host->log[logged] = (char)('0' + host->alive % 10);
    host->last = *request;
    if (host->refusal) {
        base->located = host->locates;
        return td_fail(error, host->refusal, "refused");
    }
    double sum = 0;
    for (int i = 0; i < TD_MAX_OPERANDS; i++) {
        const td_host_operand *operand = &request->operands[i];
        td_kind kind = operand->type ? operand->type->kind : TD_KIND_UNIT;
        sum += kind == TD_KIND_TENSOR  ? ((const mock_tensor *)operand->value.object)->value
               : kind == TD_KIND_FLOAT ? operand->value.f
               : kind == TD_KIND_INT   ? (double)operand->value.i
                                       : 0;
    }
    request->units = host->units;
    td_kind kind = request->result_type ? request->result_type->kind : TD_KIND_UNIT;
    if (kind == TD_KIND_LIST)
        return td_list_create(request->heap, request->result_type, 0, &request->result, error);
    request->result = kind == TD_KIND_TENSOR  ? mock_tensor_make(host, sum)
                      : kind == TD_KIND_FLOAT ? (td_value){.f = sum}
                                              : (td_value){.i = 1};
    return TD_OK;
}

static td_status load_tensor(td_host *host, uint32_t constant, td_value *out, td_error *error) {
    (void)error;
    *out = mock_tensor_make((mock_host *)host, 100.0 * (constant + 1));
    return TD_OK;
}

mock_host mock_host_make(void) {
    return (mock_host){{execute, load_tensor}};
}

/* Not through td_text, which tests make fail. */
static void show(FILE *out, const td_type *type, td_value value) {
    switch (type->kind) {
    case TD_KIND_UNIT: fputs(value.i ? "not None" : "None", out); break;
    case TD_KIND_BOOL: fputs(value.i == 1 ? "True" : value.i ? "not a bool" : "False", out); break;
    case TD_KIND_INT: fprintf(out, "%" PRId64, value.i); break;
    case TD_KIND_FLOAT: fprintf(out, "%.17g", isnan(value.f) ? NAN : value.f); break;
    case TD_KIND_STR: fprintf(out, "'%s'", value.string->data); break;
    case TD_KIND_TENSOR: fprintf(out, "<%g>", ((const mock_tensor *)value.object)->value); break;
    case TD_KIND_OPTIONAL:
        if (value.object)
            show(out, type->items[0], td_optional_item(type, value));
        else
            fputs("None", out);
        break;
    case TD_KIND_MAP:
    case TD_KIND_SET: {
        const td_value *entry;
        fputs("{", out);
        for (size_t at = 0, n = 0; (entry = td_map_next(value.map, &at)); n++) {
            for (uint32_t i = 0; i < type->count; i++) {
                fputs(i ? ": " : n ? ", " : "", out);
                show(out, type->items[i], entry[i]);
            }
        }
        fputs("}", out);
        break;
    }
    default: {
        bool square = td_type_is_collection(type);
        fprintf(out, "%s%s", type->name ? value.cell->type->name : "", square ? "[" : "(");
        for (size_t i = 0; i < td_cell_count(value.cell); i++) {
            td_value item = *td_cell_item(value.cell, i, &type);
            fputs(i ? ", " : "", out);
            show(out, type, item);
        }
        fputs(square ? "]" : ")", out);
    }
    }
}

void run_module(const td_module *module, run *r) {
    td_heap heap = {.limit = r->memory ? r->memory : 1 << 26, .stress = r->stress};
    td_call_options options = {&heap, r->host ? &r->host->host : NULL, r->stop,
                               r->budget ? r->budget : UINT64_MAX,
                               r->max_depth ? r->max_depth : 1000};
    td_call *call;
    td_value result = {0};
    bool finished = false;
    r->status = td_call_create(module, r->function, r->arguments, &options, &call, &r->error);
    for (r->slices = 0; !r->status && !finished; r->slices++)
        r->status =
            td_call_run(call, r->slice ? r->slice : UINT64_MAX, &finished, &result, &r->error);
    r->units = call ? td_call_units(call) : 0;
    FILE *out = fmemopen(r->result, sizeof r->result, "w");
    if (r->status) {
        fputs(r->status == TD_TRAP ? td_fault_name(r->error.fault) : td_status_name(r->status),
              out);
    } else {
        show(out, td_module_signature(module, r->function)->returns, result);
        td_value_release(td_module_signature(module, r->function)->returns, result);
    }
    fclose(out);
    td_call_destroy(call);
    assert_int_equal(heap.used, 0);
    assert_int_equal(r->host ? r->host->alive : 0, 0);
}

void run_text(const char *text, run *r) {
    td_module *module = load_text(text);
    run_module(module, r);
    td_module_release(module);
}

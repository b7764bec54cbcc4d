/* Reading `NAME LIBRARY SYMBOL(TYPE, ...) -> TYPE`, and calling such a function through libffi. */
#include "proto/server/foreign.h"

#include "runtime/base/lines.h"
#include "runtime/base/utf8.h"

#include <dlfcn.h>
#include <ffi.h>
#include <inttypes.h>
#include <string.h>
#include <strings.h>

typedef struct foreign_type {
    const char *name;
    ffi_type *c;
    td_kind kind;
    bool list; /* passed as a pointer and a size_t count */
} foreign_type;

static const foreign_type types[] = {
    {"void", &ffi_type_void, TD_KIND_UNIT},
    {"bool", &ffi_type_uint8, TD_KIND_BOOL},
    {"int32", &ffi_type_sint32, TD_KIND_INT},
    {"int64", &ffi_type_sint64, TD_KIND_INT},
    {"float32", &ffi_type_float, TD_KIND_FLOAT},
    {"float64", &ffi_type_double, TD_KIND_FLOAT},
    {"str", &ffi_type_pointer, TD_KIND_STR},
    {"int64[]", &ffi_type_pointer, TD_KIND_INT, true},
    {"float64[]", &ffi_type_pointer, TD_KIND_FLOAT, true},
};

typedef struct foreign_function {
    void *library, *address;
    const foreign_type *parameters[TD_MAX_FOREIGN_ARGUMENTS], *result;
    uint32_t count;
    ffi_type *c_parameters[2 * TD_MAX_FOREIGN_ARGUMENTS];
    ffi_cif interface;
} foreign_function;

struct td_foreign_table {
    const td_words *declarations;
    foreign_function functions[];
};

/* ---- Declarations ---- */

uint64_t td_foreign_bit(const td_words *declarations, const char *name) {
    size_t size = strlen(name);
    for (size_t i = 0; i < TD_MIN(declarations->count, TD_MAX_FOREIGN_FUNCTIONS); i++)
        if (strcspn(declarations->items[i], " \t") == size &&
            !strncmp(declarations->items[i], name, size))
            return UINT64_C(1) << i;
    return 0;
}

static td_status find_type(char *word, bool result, const foreign_type **out, td_error *error) {
    word = td_trim(word);
    for (*out = types; *out < types + TD_COUNT_OF(types); ++*out)
        if (!strcasecmp(word, (*out)->name) && (result ? !(*out)->list : *out != types))
            return TD_OK;
    td_error_set(error, TD_INVALID_ARGUMENT, TD_FAULT_NONE,
                 "a %s cannot be \"%.40s\"; it takes:", result ? "result" : "parameter", word);
    for (const foreign_type *type = types + !result; type < types + TD_COUNT_OF(types); type++)
        if (!result || !type->list)
            td_error_append(error, " %s", type->name);
    return TD_INVALID_ARGUMENT;
}

static td_status read_signature(foreign_function *f, char *list, char *result, td_error *error) {
    unsigned c_count = 0;
    for (list = *td_trim(list) ? list : NULL; list; f->count++) {
        if (f->count == TD_MAX_FOREIGN_ARGUMENTS)
            return td_fail(error, TD_INVALID_ARGUMENT, "it has over %d parameters",
                           TD_MAX_FOREIGN_ARGUMENTS);
        TD_TRY(find_type(strsep(&list, ","), false, &f->parameters[f->count], error));
        f->c_parameters[c_count++] = f->parameters[f->count]->c;
        if (f->parameters[f->count]->list)
            f->c_parameters[c_count++] = &ffi_type_ulong;
    }
    f->result = types;
    if (*result)
        TD_TRY(find_type(result + 2, true, &f->result, error));
    if (ffi_prep_cif(&f->interface, FFI_DEFAULT_ABI, c_count, f->result->c, f->c_parameters))
        return td_fail(error, TD_UNSUPPORTED, "libffi cannot call it");
    return TD_OK;
}

static td_status declare(td_foreign_table *table, size_t index, char *text, td_error *error) {
    foreign_function *f = &table->functions[index];
    char *head = strsep(&text, "("), *list = strsep(&text, ")"),
         *result = text ? td_trim(text) : NULL;
    const char *name = td_next_word(&head), *library = td_next_word(&head);
    const char *symbol = td_next_word(&head);
    if (!result || !symbol || td_next_word(&head) || (*result && strncmp(result, "->", 2) != 0))
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "the form is NAME LIBRARY SYMBOL(TYPE, ...) -> TYPE");
    if (td_foreign_bit(table->declarations, name) != UINT64_C(1) << index)
        return td_fail(error, TD_INVALID_ARGUMENT, "an earlier one has the same name");
    TD_TRY(read_signature(f, list, result, error));
    f->library = dlopen(library, RTLD_NOW | RTLD_LOCAL);
    f->address = f->library ? dlsym(f->library, symbol) : NULL;
    const char *cause = f->address ? NULL : dlerror();
    return f->address ? TD_OK : td_fail(error, TD_NOT_FOUND, "%s", cause ? cause : "it is NULL");
}

td_status td_foreign_open(const td_words *declarations, td_foreign_table **out, td_error *error) {
    size_t count = declarations->count;
    *out = NULL;
    if (count > TD_MAX_FOREIGN_FUNCTIONS)
        return td_fail(error, TD_INVALID_ARGUMENT, "there can be at most %d foreign functions",
                       TD_MAX_FOREIGN_FUNCTIONS);
    td_foreign_table *table = *out =
        td_allocate(1, sizeof *table + count * sizeof *table->functions);
    if (!table)
        return td_out_of_memory(error);
    table->declarations = declarations;
    for (size_t i = 0; i < count; i++) {
        char *text = td_duplicate(declarations->items[i], strlen(declarations->items[i]));
        td_status status = text ? declare(table, i, text, error) : td_out_of_memory(error);
        td_free(text);
        if (status != TD_OK)
            td_error_prepend(error, "foreign = %.300s: ", declarations->items[i]);
        TD_TRY(status);
    }
    return TD_OK;
}

void td_foreign_close(td_foreign_table *table) {
    for (size_t i = 0; table && i < table->declarations->count; i++)
        if (table->functions[i].library)
            dlclose(table->functions[i].library);
    td_free(table);
}

/* ---- Calls ---- */

typedef union c_value {
    uint8_t truth;
    int32_t narrow;
    int64_t wide;
    float single;
    double real;
    const void *pointer;
    size_t count;
    ffi_sarg widened; /* as libffi returns a small integer */
} c_value;

static bool fits(const foreign_type *wanted, const td_type *given) {
    return wanted->list ? given->kind == TD_KIND_LIST && given->items[0]->kind == wanted->kind
                        : given->kind == wanted->kind;
}

static td_status check_types(const foreign_function *f, const td_foreign_call *call,
                             td_error *error) {
    bool same = call->count == f->count && fits(f->result, call->result_type);
    for (uint32_t i = 0; same && i < f->count; i++)
        same = fits(f->parameters[i], call->types[i]);
    if (same)
        return TD_OK;
    td_error_set(error, TD_INVALID_ARGUMENT, TD_FAULT_NONE,
                 "the call's types do not fit the foreign function %s(", call->name->data);
    for (uint32_t i = 0; i < f->count; i++)
        td_error_append(error, "%s%s", i ? ", " : "", f->parameters[i]->name);
    td_error_append(error, ") -> %s", f->result->name);
    return TD_INVALID_ARGUMENT;
}

static td_status pass(const foreign_type *type, td_value value, c_value *out, td_error *error) {
    if (type->list) {
        out[0].pointer = value.list->items;
        out[1].count = value.list->count;
    } else if (type->kind == TD_KIND_STR) {
        if (strlen(value.string->data) != value.string->size)
            return td_trap(error, TD_FAULT_VALUE, "a str for C cannot hold a zero byte");
        out->pointer = value.string->data;
    } else if (type->c == &ffi_type_sint32) {
        if ((out->narrow = (int32_t)value.i) != value.i)
            return td_trap(error, TD_FAULT_OVERFLOW, "%" PRId64 " does not fit in an int32",
                           value.i);
    } else if (type->c == &ffi_type_float) {
        out->single = (float)value.f;
    } else if (type->kind == TD_KIND_BOOL) {
        out->truth = (uint8_t)value.i;
    } else {
        out->wide = value.i;
    }
    return TD_OK;
}

static td_status receive(const foreign_type *type, c_value result, td_foreign_call *call,
                         td_error *error) {
    if (type->kind == TD_KIND_STR) {
        const char *text = result.pointer;
        if (!text || !td_utf8_valid(text, strlen(text)))
            return td_trap(error, TD_FAULT_VALUE, "%s() returned no UTF-8 text", call->name->data);
        return td_string_create(call->heap, text, strlen(text), &call->result, error);
    }
    if (type->kind == TD_KIND_FLOAT)
        call->result.f = type->c == &ffi_type_float ? result.single : result.real;
    else if (type->kind != TD_KIND_UNIT)
        call->result.i = type->kind == TD_KIND_BOOL ? result.widened != 0 : result.widened;
    return TD_OK;
}

td_status td_foreign_invoke(td_foreign_table *table, uint64_t granted, td_foreign_call *call,
                            td_error *error) {
    const td_string *name = call->name;
    uint64_t bit = strnlen(name->data, 1024) == name->size
                       ? td_foreign_bit(table->declarations, name->data) & granted
                       : 0;
    if (!bit)
        return td_fail(error, TD_PERMISSION_DENIED,
                       "the operator has granted this client no foreign function \"%.*s\"",
                       td_utf8_clip(name->data, name->size, 100), name->data);
    foreign_function *f = &table->functions[__builtin_ctzll(bit)];
    TD_TRY(check_types(f, call, error));
    c_value values[TD_COUNT_OF(f->c_parameters)], result = {0};
    void *addresses[TD_COUNT_OF(values)];
    for (size_t i = 0; i < TD_COUNT_OF(values); i++)
        addresses[i] = &values[i];
    for (uint32_t i = 0, at = 0; i < f->count; at += 1 + f->parameters[i++]->list)
        TD_TRY(pass(f->parameters[i], call->arguments[i], &values[at], error));
    ffi_call(&f->interface, FFI_FN(f->address), &result, addresses);
    return receive(f->result, result, call, error);
}

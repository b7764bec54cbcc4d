/* Generic functions and protocols. A generic function is checked with its type parameters as opaque
 * types. Each use of it adds an instance to the module, a copy with the parameters replaced, which
 * is then checked in full like any other function. So nothing generic is left at run time. */
#include "runtime/module/checker.h"

typedef enum subject { IMPLEMENTATION, METHOD, PROTOCOL_COUNT, INSTANCE } subject;

/* A key of verifier->generics. Names are compared by their addresses. */
typedef struct key {
    uintptr_t subject;
    const void *owner, *parts[TD_MAX_TYPE_PARAMETERS];
} key;

static size_t key_size(uint32_t part_count) {
    return offsetof(key, parts) + part_count * sizeof(void *);
}

static void *look_up(const td_verifier *verifier, subject what, const void *owner,
                     const void *part) {
    return td_table_get(&verifier->generics, &(key){what, owner, {part}}, key_size(1));
}

static td_status note(td_verifier *verifier, subject what, const void *owner, const void *part,
                      const void *value) {
    return td_table_put(&verifier->generics, &(key){what, owner, {part}}, key_size(1),
                        (void *)value)
               ? TD_OK
               : td_out_of_memory(verifier->error);
}

/* ---- Implementations ---- */

static bool implements(const td_function *function, const td_type *type, const td_type *method) {
    const td_signature *signature = &function->signature;
    bool fits = signature->kind == TD_FUNCTION_ORDINARY && !signature->generates &&
                !function->type_parameter_count && signature->parameter_count == method->count &&
                signature->returns == method->items[method->count - 1];
    for (uint32_t i = 0; fits && i < method->count; i++)
        fits = signature->parameters[i].type == (i ? method->items[i - 1] : type);
    return fits;
}

static td_status count_protocol(td_verifier *verifier, const td_type *type, td_error *error) {
    uint32_t *count = look_up(verifier, PROTOCOL_COUNT, type, NULL);
    if (!count) {
        count = td_arena_new(&verifier->module->arena, uint32_t, 1);
        TD_TRY(count ? note(verifier, PROTOCOL_COUNT, type, NULL, count) : td_out_of_memory(error));
    }
    if (++*count > TD_MAX_PROTOCOLS)
        return td_fail(error, TD_VERIFY_ERROR, "protocol_count is over the limit of %d",
                       TD_MAX_PROTOCOLS);
    return TD_OK;
}

static td_status add_implementation(td_verifier *verifier, const td_implementation *given,
                                    td_error *error) {
    const td_type *type = given->type, *protocol = given->protocol;
    if (protocol->kind != TD_KIND_PROTOCOL || protocol->count != given->count ||
        type->kind == TD_KIND_ARRAY || look_up(verifier, IMPLEMENTATION, type, protocol))
        return td_fail(error, TD_VERIFY_ERROR,
                       "a type implements a protocol once, with a function for each method");
    TD_TRY(count_protocol(verifier, type, error));
    TD_TRY(note(verifier, IMPLEMENTATION, type, protocol, given));
    for (uint32_t i = 0; i < given->count; i++) {
        const char *name = protocol->labels[i];
        verifier->function = &verifier->module->functions[given->methods[i]];
        if (!implements(verifier->function, type, protocol->items[i]))
            td_defect(verifier, TD_NO_INSTRUCTION,
                      "as %.200s.%.200s, it must take the receiver and then what that method does, "
                      "and return the same",
                      protocol->name, name);
        const void *earlier = look_up(verifier, METHOD, type, name);
        if (earlier && earlier != verifier->function)
            td_defect(verifier, TD_NO_INSTRUCTION, "the type has another method named %.200s",
                      name);
        TD_TRY(note(verifier, METHOD, type, name, verifier->function));
    }
    return TD_OK;
}

td_status td_generics_prepare(td_verifier *verifier, td_error *error) {
    td_module *module = verifier->module;
    bool generic = false;
    for (uint32_t f = 0; f < module->function_count; f++)
        generic |= module->functions[f].type_parameter_count > 0;
    if (generic) {
        td_function *functions =
            td_arena_new(&module->arena, td_function, module->function_count + TD_MAX_INSTANCES);
        if (!functions)
            return td_out_of_memory(error);
        module->functions =
            memcpy(functions, module->functions, module->function_count * sizeof *functions);
    }
    for (uint32_t i = 0; i < module->implementation_count; i++)
        TD_TRY(add_implementation(verifier, &module->implementations[i], error));
    return TD_OK;
}

/* ---- Instances ---- */

/* Gives each type parameter in `pattern` that has no argument yet its part of `actual`. Whether
 * they then agree is for the instruction's own rule to check. */
static void infer(td_module *module, const td_type *pattern, const td_type *actual,
                  const td_type **arguments) {
    const td_type_entry *wanted = td_entry_of(pattern), *given = td_entry_of(actual);
    module->generic_steps++;
    if (pattern->kind == TD_KIND_PARAMETER && !arguments[pattern->rank])
        arguments[pattern->rank] = actual;
    if (!wanted->open || pattern->kind != actual->kind || wanted->generic != given->generic)
        return;
    for (uint32_t i = 0; wanted->generic && i < wanted->argument_count; i++)
        infer(module, wanted->arguments[i], given->arguments[i], arguments);
    for (uint32_t i = 0; !wanted->generic && i < TD_MIN(pattern->count, actual->count); i++)
        infer(module, pattern->items[i], actual->items[i], arguments);
}

static td_status infer_arguments(const checker *c, const td_signature *callee, uint32_t function,
                                 const td_type **arguments) {
    td_module *module = c->verifier->module;
    td_opcode opcode = c->instruction->info->opcode;
    const td_type *result = function ? type_of(c, 0) : c->verifier->function->signature.returns;
    bool closes = (opcode == TD_OP_NEW_CLOSURE || opcode == TD_OP_INSTANTIATE) &&
                  result->kind == TD_KIND_FUNCTION;
    uint32_t left = closes ? result->count - 1 : 0, given = c->instruction->count - function - 1;
    for (uint32_t i = 0; i < TD_MIN(callee->parameter_count, left + given); i++) {
        infer(module, callee->parameters[i].type,
              i < left ? result->items[i] : type_of(c, function + 1 + i - left), arguments);
        TD_TRY(td_generics_spend(module, 0, c->verifier->error));
    }
    infer(module, callee->generates ? callee->results[0].type : callee->returns,
          closes ? result->items[left] : result, arguments);
    return td_generics_spend(module, 0, c->verifier->error);
}

typedef struct substitution {
    td_module *module;
    const td_type *const *arguments;
    uint32_t count;
    td_error *error;
} substitution;

static td_status substitute(const substitution *s, const td_type **type) {
    return td_type_substitute(s->module, *type, s->arguments, s->count, type, s->error);
}

static td_status substitute_parameters(const substitution *s, const td_parameter **parameters,
                                       uint32_t count) {
    td_parameter *copy = td_arena_copy(&s->module->arena, *parameters, count, sizeof *copy);
    if (!copy)
        return td_out_of_memory(s->error);
    *parameters = copy;
    for (uint32_t i = 0; i < count; i++)
        TD_TRY(substitute(s, &copy[i].type));
    return TD_OK;
}

static td_status add_instance(const substitution *s, const td_function *generic) {
    td_module *module = s->module;
    if (module->instance_count == TD_MAX_INSTANCES)
        return td_fail(s->error, TD_VERIFY_ERROR, "instance_count is over the limit of %d",
                       TD_MAX_INSTANCES);
    td_function made = {generic->signature, generic->register_count, .code = generic->code,
                        .lines = generic->lines};
    td_signature *signature = &made.signature;
    made.registers =
        td_arena_copy(&module->arena, generic->registers, made.register_count, sizeof(td_type *));
    if (!made.registers)
        return td_out_of_memory(s->error);
    for (uint32_t r = 0; r < made.register_count; r++)
        TD_TRY(substitute(s, &made.registers[r]));
    TD_TRY(substitute_parameters(s, &signature->parameters, signature->parameter_count));
    TD_TRY(substitute_parameters(s, &signature->results, signature->result_count));
    TD_TRY(td_signature_complete(module, signature, s->error));
    TD_TRY(td_types_complete(module, s->error));
    module->functions[module->function_count++] = made;
    module->instance_count++;
    return TD_OK;
}

static bool suit(const checker *c, const td_function *generic, const td_type *const *arguments) {
    for (uint32_t i = 0; i < generic->type_parameter_count; i++) {
        if (!arguments[i]) {
            td_defect(c->verifier, c->index,
                      "no operand shows type argument %u: add a parameter of type<T>", i + 1);
            return false;
        }
    }
    for (uint32_t i = 0; i < generic->bound_count; i++) {
        td_bound bound = generic->bounds[i];
        if (!look_up(c->verifier, IMPLEMENTATION, arguments[bound.parameter], bound.protocol)) {
            td_defect(c->verifier, c->index, "type argument %u does not implement %.200s",
                      bound.parameter + 1, bound.protocol->name);
            return false;
        }
    }
    return true;
}

/* *out stays NULL after a defect. */
static td_status find_instance(const checker *c, const td_function *generic, uint32_t function,
                               const td_function **out) {
    td_verifier *verifier = c->verifier;
    td_module *module = verifier->module;
    uint32_t count = generic->type_parameter_count;
    const td_type *arguments[TD_MAX_TYPE_PARAMETERS] = {0};
    TD_TRY(td_generics_spend(module, generic->bound_count, verifier->error));
    TD_TRY(infer_arguments(c, &generic->signature, function, arguments));
    if (!suit(c, generic, arguments))
        return TD_OK;
    key wanted = {INSTANCE, generic};
    memcpy(wanted.parts, arguments, sizeof arguments);
    *out = td_table_get(&verifier->generics, &wanted, key_size(count));
    if (*out)
        return TD_OK;
    TD_TRY(add_instance(&(substitution){module, arguments, count, verifier->error}, generic));
    *out = &module->functions[module->function_count - 1];
    return td_table_put(&verifier->generics, &wanted, key_size(count), (void *)*out)
               ? TD_OK
               : td_out_of_memory(verifier->error);
}

static const td_function *resolve_function(const checker *c, uint32_t operand) {
    td_verifier *verifier = c->verifier;
    const td_function *named =
        &verifier->module->functions[c->instruction->operands[operand].value];
    const td_function *instance = NULL;
    td_opcode opcode = c->instruction->info->opcode;
    if (!named->type_parameter_count)
        return named;
    if (opcode != TD_OP_CALL_G && opcode != TD_OP_INSTANTIATE && opcode != TD_OP_GEN_CREATE &&
        opcode != TD_OP_TAIL_CALL)
        td_defect(verifier, c->index, "%.200s() is generic: use CallG or Instantiate",
                  named->signature.name);
    else if (!verifier->function->type_parameter_count && !verifier->status)
        verifier->status = find_instance(c, named, operand, &instance);
    return instance;
}

static bool is_left_to_instances(const checker *c, uint32_t operand) {
    return c->verifier->function->type_parameter_count && td_entry_of(type_of(c, operand))->open;
}

static const td_function *resolve_method(const checker *c) {
    if (!of_kind(c, 1, TD_KIND_STR, "str") || is_left_to_instances(c, 2))
        return NULL;
    const td_module *module = c->verifier->module;
    const char *name = module->constants[c->instruction->operands[1].value].value.string->data;
    const td_function *method = look_up(c->verifier, METHOD, type_of(c, 2), name);
    if (!method)
        td_defect(c->verifier, c->index, "the receiver's type has no method %.*s",
                  td_name_clip(name), name);
    return method;
}

bool td_resolve_callee(const checker *c) {
    const td_opcode_info *info = c->instruction->info;
    const char *letter = strchr(info->operands, 'p');
    if (!letter && info->opcode != TD_OP_CALL_M)
        return true;
    const td_function *callee =
        letter ? resolve_function(c, (uint32_t)(letter - info->operands)) : resolve_method(c);
    if (callee)
        c->verifier->function->instructions[c->index].callee =
            (uint32_t)(callee - c->verifier->module->functions);
    return callee != NULL;
}

/* ---- Typing ---- */

static void check_view(const checker *c) {
    if (is_left_to_instances(c, 0) || is_left_to_instances(c, 1))
        return;
    const td_implementation *found =
        look_up(c->verifier, IMPLEMENTATION, type_of(c, 1), type_of(c, 0));
    if (require(c, 1, found != NULL, "of a type that implements the first operand's protocol"))
        c->verifier->function->instructions[c->index].callee =
            (uint32_t)(found - c->verifier->module->implementations);
}

static void check_pair(const checker *c) {
    const td_type *pair = type_of(c, 0);
    if (!require(c, 0, pair->kind == TD_KIND_TUPLE && pair->count == 2, "a tuple of two"))
        return;
    expect(c, 1, pair->items[0]);
    expect(c, 2, pair->items[1]);
}

static void check_number(const checker *c, bool or_bool) {
    const td_type *type = type_of(c, 1);
    require(c, 1,
            is_left_to_instances(c, 1) ||
                (td_type_is_number(type) && (or_bool || type->kind != TD_KIND_BOOL)),
            or_bool ? "bool, int or float" : "int or float");
}

bool td_check_generics(const checker *c) {
    switch (c->instruction->info->opcode) {
    case TD_OP_REF_TRAIT: check_view(c); break;
    case TD_OP_LOAD_T: of_kind(c, 0, TD_KIND_TYPE, "a type<T>"); break;
    case TD_OP_SIZE_OF_G:
    case TD_OP_ALIGN_OF_G: of_kind(c, 1, TD_KIND_TYPE, "a type<T>"); break;
    case TD_OP_ADD_G:
    case TD_OP_SUB_G:
    case TD_OP_MUL_G:
    case TD_OP_DIV_G: check_number(c, false); break;
    case TD_OP_CVT_TO_I:
    case TD_OP_CVT_TO_F: check_number(c, true); break;
    case TD_OP_MAKE_PI: of_kind(c, 1, TD_KIND_FUNCTION, "a function"); break;
    case TD_OP_MAKE_SIGMA: check_pair(c); break;
    default: return false;
    }
    return true;
}

/* Handing tensor and GPU instructions to the td_host. */
#include "runtime/vm/machine.h"

static td_status require_host(const td_call *call, td_error *error) {
    if (!call->options.host)
        return td_fail(error, TD_UNSUPPORTED, "this call has no host for tensor instructions");
    call->options.host->located = false;
    return TD_OK;
}

td_status td_call_load_tensor(td_call *call, uint32_t constant, td_value *out, td_error *error) {
    TD_TRY(require_host(call, error));
    td_host *host = call->options.host;
    td_status status = host->load_tensor(host, constant, out, error);
    call->located = status && host->located;
    return status;
}

/* *count says how many operands are filled in, on failure too. */
static td_status fill_request(td_call *call, const td_instruction *instruction,
                              td_host_request *request, uint32_t *count, td_error *error) {
    const td_function *function = td_frame_of(call->registers)->routine->function;
    for (uint32_t i = 0; i < instruction->count; i++) {
        const td_operand *operand = &instruction->operands[i];
        td_host_operand given = {{operand->value},
                                 td_operand_type(call->module, function, operand),
                                 !td_operand_is_register(operand)};
        if (operand->role == TD_ROLE_WRITE) {
            request->result_type = given.type;
            continue;
        }
        if (operand->role == TD_ROLE_READ) {
            given.value = call->registers[operand->value];
        } else if (operand->role == TD_ROLE_CONSTANT) {
            given.value = call->module->constants[operand->value].value;
            if (given.type->kind == TD_KIND_TENSOR)
                TD_TRY(td_call_load_tensor(call, (uint32_t)operand->value, &given.value, error));
        }
        request->operands[(*count)++] = given;
    }
    return TD_OK;
}

td_status td_execute_hosted(td_call *call, const td_instruction *instruction, td_error *error) {
    TD_TRY(require_host(call, error));
    TD_TRY(td_stop_check(call->options.stop, error));
    TD_TRY(td_call_charge(call, 0, error));
    if (call->module->may_cycle)
        td_heap_relieve(call->options.heap);
    td_host *host = call->options.host;
    td_host_request request = {instruction->info->opcode, td_call_site(call), call->options.heap,
                               .units = td_call_units_left(call), .lane = call->lane};
    uint32_t count = 0;
    td_status status = fill_request(call, instruction, &request, &count, error);
    if (!status) {
        status = host->execute(host, &request, error);
        call->located = status && host->located;
    }
    for (uint32_t i = 0; i < count; i++) {
        const td_host_operand *given = &request.operands[i];
        if (given->literal && given->type && given->type->kind == TD_KIND_TENSOR)
            td_object_release(given->value.object);
    }
    TD_TRY(status);
    if (request.result_type)
        td_value_replace(request.result_type, &call->registers[instruction->operands[0].value],
                         request.result);
    return td_call_charge(call, request.units, error);
}

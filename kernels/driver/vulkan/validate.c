/* What SPIRV-Tools does for us: validating a module, and telling its ids from its literals. */
#include "kernels/driver/vulkan/spirv.h"

#include <spirv-tools/libspirv.h>

/* Each Vulkan version takes SPIR-V up to a version of its own. */
static spv_target_env environment(void) {
    uint32_t version = td_vulkan.offer.properties.properties.apiVersion;
    return version >= VK_API_VERSION_1_3   ? SPV_ENV_VULKAN_1_3
           : version >= VK_API_VERSION_1_2 ? SPV_ENV_VULKAN_1_2
                                           : SPV_ENV_VULKAN_1_1;
}

td_status td_spirv_validate(td_bytes code, td_error *error) {
    spv_const_binary_t binary = {(const uint32_t *)code.data, code.size / 4};
    if (code.size % 4 || binary.wordCount < HEADER_WORDS || binary.code[0] != SPIRV_MAGIC)
        return td_fail(error, TD_COMPILE_ERROR,
                       "this is not a SPIR-V module, which is little-endian words from %#010x on",
                       SPIRV_MAGIC);
    const td_vulkan_offer *offer = &td_vulkan.offer;
    spv_context context = spvContextCreate(environment());
    spv_validator_options options = spvValidatorOptionsCreate();
    spvValidatorOptionsSetScalarBlockLayout(options, offer->has.scalar_layout.scalarBlockLayout);
    spvValidatorOptionsSetUniformBufferStandardLayout(
        options, offer->has.uniform_layout.uniformBufferStandardLayout);
    spvValidatorOptionsSetAllowLocalSizeId(options, offer->has.maintenance4.maintenance4);
    spv_diagnostic diagnostic = NULL;
    td_status status = TD_OK;
    if (spvValidateWithOptions(context, options, &binary, &diagnostic))
        status = td_fail(error, TD_COMPILE_ERROR, "the SPIR-V is not valid for this device:\n%s",
                         diagnostic ? diagnostic->error : "");
    spvDiagnosticDestroy(diagnostic);
    spvValidatorOptionsDestroy(options);
    spvContextDestroy(context);
    return status;
}

typedef struct search {
    bool *used;
    bool reached; /* the function that is being read */
    bool grew;
} search;

static spv_result_t visit(void *context, const spv_parsed_instruction_t *instruction) {
    search *it = context;
    if (instruction->opcode == OP_FUNCTION)
        it->reached = it->used[instruction->result_id];
    for (uint16_t i = 0; it->reached && i < instruction->num_operands; i++) {
        if (instruction->operands[i].type == SPV_OPERAND_TYPE_ID) {
            bool *used = &it->used[instruction->words[instruction->operands[i].offset]];
            it->grew |= !*used;
            *used = true;
        }
    }
    return SPV_SUCCESS;
}

td_status td_spirv_find_used(td_spirv *module, td_error *error) {
    module->used = td_new(bool, module->words[HEADER_BOUND]);
    if (!module->used)
        return td_out_of_memory(error);
    module->used[module->entry[2]] = true;
    spv_context context = spvContextCreate(environment());
    search it;
    do {
        it = (search){module->used};
        spvBinaryParse(context, &it, module->words, (size_t)(module->end - module->words), NULL,
                       visit, NULL);
    } while (it.grew);
    spvContextDestroy(context);
    return TD_OK;
}

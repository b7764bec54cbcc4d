/* GLSL to SPIR-V, through glslang. */
#include "kernels/driver/vulkan/vulkan.h"

#include <glslang/Include/glslang_c_interface.h>
#include <glslang/Public/resource_limits_c.h>

static bool initialised;

static td_status report_log(const char *log, td_error *error) {
    return td_fail(error, TD_COMPILE_ERROR, "the kernel does not compile:\n%s", log);
}

static td_status translate(const glslang_input_t *input, int options, glslang_shader_t *shader,
                           glslang_program_t *program, td_text *out, td_error *error) {
    glslang_shader_set_options(shader, options);
    if (!glslang_shader_preprocess(shader, input) || !glslang_shader_parse(shader, input))
        return report_log(glslang_shader_get_info_log(shader), error);
    glslang_program_add_shader(program, shader);
    if (!glslang_program_link(program, input->messages) ||
        (options && !glslang_program_map_io(program)))
        return report_log(glslang_program_get_info_log(program), error);
    /* Drivers optimise anyway, and SPIR-V's optimiser knows nothing of the NaN mode added later. */
    glslang_spv_options_t plainly = {.disable_optimizer = true};
    glslang_program_SPIRV_generate_with_options(program, input->stage, &plainly);
    size_t words = glslang_program_SPIRV_get_size(program);
    if (!words)
        return report_log("glslang produced no code", error);
    td_text_append(out, glslang_program_SPIRV_get_ptr(program), words * sizeof(uint32_t));
    return td_text_check(out, error);
}

static td_status attempt(const glslang_input_t *input, int options, td_text *out, td_error *error) {
    glslang_shader_t *shader = glslang_shader_create(input);
    glslang_program_t *program = glslang_program_create();
    td_status status = shader && program ? translate(input, options, shader, program, out, error)
                                         : td_out_of_memory(error);
    glslang_program_delete(program);
    glslang_shader_delete(shader);
    return status;
}

td_status td_glsl_compile(const char *text, bool any_api, td_text *out, td_error *error) {
    initialised = initialised || glslang_initialize_process();
    if (!initialised)
        return td_fail(error, TD_INTERNAL_ERROR, "cannot start glslang");
    const uint32_t *group_size = td_vulkan.info->max_group_size;
    glslang_resource_t limits = *glslang_default_resource();
    limits.max_compute_work_group_size_x = (int)group_size[0];
    limits.max_compute_work_group_size_y = (int)group_size[1];
    limits.max_compute_work_group_size_z = (int)group_size[2];
    glslang_input_t input = {.language = GLSLANG_SOURCE_GLSL,
                             .stage = GLSLANG_STAGE_COMPUTE,
                             .client = GLSLANG_CLIENT_VULKAN,
                             .client_version = GLSLANG_TARGET_VULKAN_1_1,
                             .target_language = GLSLANG_TARGET_SPV,
                             .target_language_version = GLSLANG_TARGET_SPV_1_3,
                             .code = text,
                             .default_version = 450,
                             .default_profile = GLSLANG_NO_PROFILE,
                             .messages = GLSLANG_MSG_SPV_RULES_BIT | GLSLANG_MSG_VULKAN_RULES_BIT,
                             .resource = &limits};
    td_status status = attempt(&input, GLSLANG_SHADER_DEFAULT_BIT, out, error);
    if (status != TD_COMPILE_ERROR || !any_api)
        return status;
    /* OpenGL allows uniforms outside blocks, and blocks without a binding. */
    return attempt(&input, GLSLANG_SHADER_VULKAN_RULES_RELAXED | GLSLANG_SHADER_AUTO_MAP_BINDINGS,
                   out, error);
}

void td_glsl_close(void) {
    if (initialised)
        glslang_finalize_process();
}

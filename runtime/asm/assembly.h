/* Assembly text to a module and back. docs/assembly.md has the syntax. */
#ifndef TD_ASM_ASSEMBLY_H
#define TD_ASM_ASSEMBLY_H

#include "runtime/module/module.h"

typedef struct td_assembly {
    td_bytes text;
    const char *name;      /* of the text, for error messages */
    const td_bytes *blobs; /* elements for the tensor constants written as `blob N` */
    size_t blob_count;
} td_assembly;

/* Appends a module's bytes to `out`. A mistake in the text is a TD_COMPILE_ERROR with its line.
 * The module is not verified: loading does that. */
TD_MUST_USE td_status td_assemble(const td_assembly *source, td_text *out, td_error *error);

/* Appends text that assembles to the same bytes, if the assembler wrote the module. */
TD_MUST_USE td_status td_disassemble(const td_module *module, td_text *out, td_error *error);

/* Appends the opcode reference, as Markdown. */
void td_opcode_reference(td_text *out);

#endif

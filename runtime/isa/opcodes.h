/* The opcode table of opcodes.def, as C. */
#ifndef TD_ISA_OPCODES_H
#define TD_ISA_OPCODES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef enum td_opcode {
#define SECTION(title)
#define OPCODE(constant, number, ...) constant = (number),
#include "runtime/isa/opcodes.def"
#undef OPCODE
#undef SECTION
} td_opcode;

enum {
    TD_ENDS_BLOCK = 1,     /* the next instruction does not follow this one */
    TD_HOSTED = 2,         /* carried out by the td_host */
    TD_WRITES_TENSOR = 4,  /* changes the elements of an existing tensor */
    TD_KERNEL_ONLY = 8,    /* for .kernel and .device functions */
    TD_NOT_IN_KERNEL = 16, /* whatever its operands' types */
    TD_FORBIDDEN = 32,     /* known only so that the verifier can refuse it by name */
    TD_OBJECTS = 256,      /* typed by objects.c and run by td_execute_object; not in kernels */
    TD_CONCURRENT = 512,   /* works on the call's tasks, or may let another one run */
};

#define TD_MAX_OPERANDS 10

typedef struct td_opcode_info {
    td_opcode opcode;
    const char *name;
    const char *operands;
    unsigned cost, flags;
    const char *meaning;
} td_opcode_info;

/* Every row, in the table's order. */
extern const td_opcode_info td_opcodes[];
extern const size_t td_opcode_count;

/* NULL if no instruction has this number. */
const td_opcode_info *td_opcode_describe(unsigned number);

/* Whether it takes a reference into its second operand, which must then outlast its last use. */
static inline bool td_opcode_borrows(td_opcode opcode) {
    return opcode == TD_OP_REF || opcode == TD_OP_REF_MUT || opcode == TD_OP_REF_CHECKED ||
           opcode == TD_OP_REF_UNSAFE || opcode == TD_OP_REF_OBJ || opcode == TD_OP_REF_LOCAL ||
           opcode == TD_OP_GET_VARIANT_DATA_REF ||
           (opcode >= TD_OP_REF_SLICE && opcode <= TD_OP_REF_ARRAY_ELEMENT);
}

#endif

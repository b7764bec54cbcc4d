/* A module's tables and decoded instructions: what the reader and the assembler fill in, and what
 * the writer, the verifier, the disassembler and the translators work from. */
#ifndef TD_MODULE_TABLES_H
#define TD_MODULE_TABLES_H

#include "runtime/base/arena.h"
#include "runtime/base/table.h"
#include "runtime/isa/opcodes.h"
#include "runtime/module/types.h"
#include "runtime/vm/value.h"

#include <stdatomic.h>
#include <string.h>

enum {
    TD_MAX_TABLE_ENTRIES = 1 << 20,
    TD_MAX_NAME_BYTES = 1 << 14,
    TD_MAX_DEPENDENCIES = 4096,
    TD_MAX_FIELDS = 4096,
    TD_MAX_CASES = 4096,
    TD_MAX_METHODS = 4096,
    TD_MAX_PROTOCOLS = 256, /* that one type implements */
    TD_MAX_TYPE_PARAMETERS = 64,
    TD_MAX_BOUNDS = 64,
    TD_MAX_INSTANCES = 4096,
    TD_MAX_CASE_FIELDS = 1024,
    TD_MAX_PARAMETERS = 256,
    TD_MAX_REGISTERS = 16384,
    TD_MAX_INSTRUCTIONS = 1 << 22,
    TD_MAX_TYPE_DEPTH = 64,
    TD_MAX_TYPE_PARTS = 16384,
};

typedef enum td_role {
    TD_ROLE_READ,      /* `value` numbers a register */
    TD_ROLE_WRITE,     /* likewise */
    TD_ROLE_CONSTANT,  /* `value` numbers a constant */
    TD_ROLE_TARGET,    /* `value` numbers the instruction jumped to */
    TD_ROLE_IMMEDIATE, /* an integer, a float's bits, a function, an operation or a reduction */
    TD_ROLE_INVALID,   /* never in a verified module */
} td_role;

typedef struct td_operand {
    int64_t value;
    td_role role;
    char letter; /* as in opcodes.def; each register of a list has the list's letter */
    /* Nothing later reads the value read or written. Of several reads of one register by one
     * instruction, only the final one is marked. */
    bool last;
} td_operand;

typedef struct td_instruction {
    const td_opcode_info *info;
    td_operand *operands;
    uint32_t count;
    uint32_t line;    /* 0 if unknown */
    const char *file; /* "" if unknown */
    uint32_t handler; /* one more than the block that its exceptions go to, or 0 */
    uint32_t callee;  /* the function it names, or the instance, method or implementation meant */
} td_instruction;

typedef struct td_register_list {
    uint32_t index;
    const struct td_register_list *next;
} td_register_list;

enum { TD_EDGE_FALL, TD_EDGE_JUMP, TD_EDGE_COUNT };
#define TD_NO_BLOCK UINT32_MAX

/* Instructions that run in sequence. Blocks are in the order of the code; the first is the entry.
 */
typedef struct td_basic_block {
    uint32_t first, end;
    uint32_t next[TD_EDGE_COUNT]; /* or TD_NO_BLOCK */
    /* The registers that hold tensors and are wanted only along the other edge. */
    const td_register_list *dying[TD_EDGE_COUNT];
    uint32_t *previous, previous_count;
    bool reachable;
} td_basic_block;

/* That a type argument must implement a protocol. */
typedef struct td_bound {
    uint32_t parameter;
    const td_type *protocol;
} td_bound;

typedef struct td_implementation {
    const td_type *type, *protocol;
    uint32_t count;
    const uint32_t *methods; /* functions */
} td_implementation;

typedef struct td_function {
    td_signature signature;
    uint32_t register_count, instruction_count, block_count;
    const td_type **registers;
    td_instruction *instructions;
    td_basic_block *blocks;
    const td_register_list *unread;       /* parameters that hold tensors and that nothing reads */
    td_bytes code, lines;                 /* as stored */
    const struct td_kernel_facts *kernel; /* NULL for an ordinary function */
    uint32_t type_parameter_count, bound_count; /* a generic one never runs; its instances do */
    const td_bound *bounds;
} td_function;

/* A string or list here belongs to no heap. It is only ever lent, so threads can share it. */
typedef struct td_constant {
    const td_type *type;
    td_value value;
    td_tensor_constant *tensor;
} td_constant;

typedef struct td_attribute {
    const char *key, *value;
} td_attribute;

typedef struct td_dependency {
    const char *name;
    td_hash hash;
} td_dependency;

typedef struct td_certificate {
    td_hash obligation;
    const char *verifier, *signer;
    td_bytes proof;
} td_certificate;

struct td_module {
    atomic_size_t references;
    td_bytes bytes;
    bool mapped;
    td_arena arena;  /* holds all that follows */
    td_bytes tables; /* uncompressed */
    td_table types, exports;
    td_type_entry *first_type, *last_type;
    td_type_entry *completed_type; /* the last that td_types_complete has seen to */
    size_t generic_steps;
    uint32_t instance_count; /* the last of the functions; they are not stored */
    uint32_t implementation_count;
    td_implementation *implementations;
    td_type globals; /* as the fields of a record */
    bool may_cycle;  /* it has types whose values can come to hold themselves */
    const char *name;
    uint32_t string_count, constant_count, function_count;
    uint32_t attribute_count, dependency_count, certificate_count;
    td_string **strings;
    bool *string_has_zero;
    td_constant *constants;
    td_function *functions;
    td_attribute *attributes;
    td_dependency *dependencies;
    td_certificate *certificates;
    struct td_routine *routines; /* the functions as the interpreter runs them */
};

static inline uint32_t td_stored_function_count(const td_module *module) {
    return module->function_count - module->instance_count;
}

/* Sets `returns` from the results, of which there are at most TD_MAX_FIELDS. */
TD_MUST_USE td_status td_signature_complete(td_module *module, td_signature *signature,
                                            td_error *error);

/* How much of a name a message shows, for "%.*s". */
int td_name_clip(const char *name);

static inline bool td_operand_is_register(const td_operand *operand) {
    return operand->role == TD_ROLE_READ || operand->role == TD_ROLE_WRITE;
}

/* NULL unless the operand is a register or a constant. */
const td_type *td_operand_type(const td_module *module, const td_function *function,
                               const td_operand *operand);

/* The jump among an instruction's operands, which is always the last, or NULL. */
static inline td_operand *td_instruction_target(const td_instruction *instruction) {
    td_operand *last = instruction->count ? &instruction->operands[instruction->count - 1] : NULL;
    return last && last->role == TD_ROLE_TARGET ? last : NULL;
}

static inline bool td_same_source(const td_instruction *a, const td_instruction *b) {
    return a->line == b->line && (a->file == b->file || !strcmp(a->file, b->file));
}

/* Appends the instruction's source, such as " at model.py:12", if it is known. */
void td_instruction_locate(const td_instruction *instruction, td_text *out);

/* As td_module_locate, with `lead` in place of ", in". */
void td_site_describe(const td_module *module, td_site site, const char *lead, td_error *error);

/* What an operand letter stands for, where it is not a constant in a register's place. */
td_role td_letter_role(char letter);

/* A string, or a list of `count` zero items, in the module's arena. NULL if there is no room. */
td_string *td_module_new_string(td_module *module, const void *data, size_t size);
td_list *td_module_new_list(td_module *module, const td_type *type, size_t count);

/* False if a bool tensor holds anything but 0 and 1. */
bool td_tensor_constant_valid(const td_tensor_constant *tensor);

/* Frees the tables of a module, loaded or not. */
void td_module_clear(td_module *module);

#endif

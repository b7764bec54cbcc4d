/* The assembler's state, and the parts of its parser. Each part starts at the current token. */
#ifndef TD_ASM_PARSER_H
#define TD_ASM_PARSER_H

#include "runtime/asm/assembly.h"
#include "runtime/asm/lexer.h"
#include "runtime/module/tables.h"

/* What a name stands for. */
typedef struct td_symbol {
    uint32_t index; /* of a register, constant or function, or of a label's instruction */
    bool defined;   /* false for a label that has only been jumped to so far */
    bool quoted;    /* a register declared in quotes hides no literal such as true */
    size_t line;    /* where it first appears */
    const char *name;
} td_symbol;

typedef struct td_label_use {
    uint32_t instruction;
    const td_symbol *label;
} td_label_use;

/* The fields of a record or the cases of a variant, as they are read. */
typedef struct td_members {
    TD_VECTOR(const td_type *) items;
    TD_VECTOR(const char *) labels;
} td_members;

typedef struct td_parser {
    const td_assembly *source;
    td_lexer lexer;
    td_module module;
    td_text spelling; /* scratch for the current token */
    td_table mnemonics, function_names, constant_names, constant_values;
    TD_VECTOR(td_constant) constants;
    TD_VECTOR(td_function) functions;
    TD_VECTOR(td_attribute) attributes;
    TD_VECTOR(td_dependency) dependencies;
    TD_VECTOR(td_certificate) certificates;
    TD_VECTOR(td_value) items;          /* of the list being read */
    TD_VECTOR(td_parameter) parameters; /* of the signature being read */
    TD_VECTOR(const td_type *) fields;  /* of the tuple types being read */
    td_members globals;
    td_table global_names;
    td_table type_parameters; /* of the function or type being read */
    TD_VECTOR(td_bound) bounds;
    TD_VECTOR(td_implementation) implementations;
    TD_VECTOR(uint32_t) methods;
    const char *last_file;

    /* The function being read. */
    td_function *function;
    td_table register_names, labels;
    TD_VECTOR(const td_type *) registers;
    TD_VECTOR(td_instruction) instructions;
    TD_VECTOR(td_operand) operands;
    TD_VECTOR(td_label_use) label_uses;
    uint32_t line;
    const char *file;
} td_parser;

/* Out of memory unless `obtained`. */
#define td_parser_need(parser, obtained)                                                           \
    ((obtained) ? TD_OK : td_out_of_memory((parser)->lexer.error))

/* A word or a string, with no zero byte and at most `limit` bytes, kept in the module's arena. */
TD_MUST_USE td_status td_parse_text(td_parser *parser, const char *wanted, size_t limit,
                                    const char **out);

/* The symbol that the current word or string names, or NULL. Does not move on. */
TD_MUST_USE td_status td_parser_look_up(td_parser *parser, const td_table *table, td_symbol **out);

/* Reads a name and gives its symbol, which is added, not yet defined, if it is new. */
TD_MUST_USE td_status td_parse_symbol(td_parser *parser, td_table *table, const char *wanted,
                                      td_symbol **out);

/* Reads a name and defines it. `what` says what it names. */
TD_MUST_USE td_status td_parse_definition(td_parser *parser, td_table *table, const char *what,
                                          size_t index, td_symbol **out);

TD_MUST_USE td_status td_parse_type(td_parser *parser, const td_type **out);

/* The directives of definition.c, each for the first pass and then for the second. */
TD_MUST_USE td_status td_declare_record(td_parser *parser);
TD_MUST_USE td_status td_declare_variant(td_parser *parser);
TD_MUST_USE td_status td_declare_protocol(td_parser *parser);
TD_MUST_USE td_status td_define_type(td_parser *parser);
TD_MUST_USE td_status td_declare_global(td_parser *parser);
TD_MUST_USE td_status td_define_global(td_parser *parser);
TD_MUST_USE td_status td_define_implementation(td_parser *parser);

/* Reads `<T: P + Q, U>`, if it is there, into parser->type_parameters and parser->bounds. */
TD_MUST_USE td_status td_parse_type_parameters(td_parser *parser, bool bounded);

/* The number of a field or case, given by name, of the instruction being read. */
TD_MUST_USE td_status td_parse_member(td_parser *parser, int64_t *out);

/* A function's parameters and results. The parameters become its first registers. */
TD_MUST_USE td_status td_parse_signature(td_parser *parser, td_signature *signature);

TD_MUST_USE td_status td_parse_integer(td_parser *parser, int64_t least, int64_t most,
                                       int64_t *out);
TD_MUST_USE td_status td_parse_float(td_parser *parser, double *out);

/* A string of hexadecimal digits, as bytes in the module's arena. */
TD_MUST_USE td_status td_parse_hex(td_parser *parser, td_bytes *out);

/* True for a word that is, or starts like, a literal. */
bool td_token_is_literal(td_token token);

/* A literal or a $name, as the index of a constant. `wanted`, which may be NULL, is the type that
 * integers and empty lists take if they can. */
TD_MUST_USE td_status td_parse_constant(td_parser *parser, const td_type *wanted, uint32_t *out);

TD_MUST_USE td_status td_parse_instruction(td_parser *parser);

#endif

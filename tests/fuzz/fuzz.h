/* What the fuzzers share. Each defines `prepare`, `sow` and `try_input`. */
#ifndef TD_TESTS_FUZZ_FUZZ_H
#define TD_TESTS_FUZZ_FUZZ_H

#include "runtime/module/module.h"

/* Runs once, first. */
void prepare(void);

/* Makes the first inputs and the dictionary, with add_seed and add_word. */
void sow(void);

/* Runs under a small account, which it must leave empty. */
void try_input(td_bytes input);

extern td_error error;

/* Ends the process with the last error, so that libFuzzer keeps the input. */
#define REQUIRE(condition) ((condition) ? (void)0 : broken(#condition, __FILE__, __LINE__))
_Noreturn void broken(const char *condition, const char *file, int line);

/* Whether a step worked. One that did not must have said why, and not blamed itself. */
bool worked(td_status status);

bool same_bytes(td_bytes a, td_bytes b);

void add_seed(td_bytes seed);
void add_word(const void *data, size_t size);

/* Adds each of the words that spaces separate. */
void add_words(const char *words);

/* Visits each .vasm file, fenced block of the docs and string of the tests that has `mark`. */
typedef void example_visitor(td_bytes text);
void each_example(const char *mark, example_visitor *visit);

/* Visits the assembly of the examples, and of a small program for each tensor instruction. */
void each_program(example_visitor *visit);

/* Loads a module whatever its content hash. NULL if it is refused. */
td_module *load_restamped(td_bytes bytes);

/* Edits the tables of the module in `data` and returns its new size, or 0 if that did not work.
 * With `verified`, only edits that the verifier accepts count. */
size_t mutate_module(uint8_t *data, size_t size, size_t most, unsigned seed, bool verified);

/* libFuzzer's interface, which has no header for C. */
int LLVMFuzzerInitialize(int *count, char ***arguments);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t most, unsigned seed);
size_t LLVMFuzzerMutate(uint8_t *data, size_t size, size_t most);

#endif

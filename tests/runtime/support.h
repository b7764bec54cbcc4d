/* Assembling, loading and running text in tests, with a host whose tensors are single numbers. */
#ifndef TD_TESTS_RUNTIME_SUPPORT_H
#define TD_TESTS_RUNTIME_SUPPORT_H

#include "runtime/asm/assembly.h"
#include "runtime/vm/call.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include <cmocka.h>

#define TEST(name) static void name(__attribute__((unused)) void **state)

void assert_ok(td_status status, const td_error *error);
void assert_contains(const char *text, const char *part);

td_status try_assemble(const char *text, td_text *out, td_error *error);
td_status try_load(const char *text, td_module **out, td_error *error);
td_text assemble_text(const char *text);

/* Also checks that the module's disassembly assembles to the same bytes. */
td_module *load_text(const char *text);

/* Makes the content hash of an altered module right again. */
void restamp(td_text *module);

typedef struct mock_tensor {
    td_object object;
    struct mock_host *host;
    double value;
} mock_tensor;

/* A tensor that it makes is the sum of the instruction's tensors, ints and floats. */
typedef struct mock_host {
    td_host host;
    int alive;
    char log[64];      /* a digit for each instruction: the tensors alive when it began */
    uint64_t units;    /* charged for each instruction */
    td_status refusal; /* if set, what each instruction fails with */
    bool locates;      /* whether such a failure claims to name its place */
    td_host_request last;
} mock_host;

mock_host mock_host_make(void);
td_value mock_tensor_make(mock_host *host, double value);

typedef struct run {
    /* In: zero stands for plenty. */
    td_value arguments[8];
    mock_host *host;
    const td_stop *stop;
    uint64_t budget, slice;
    uint32_t max_depth;
    size_t memory;
    bool stress;
    uint32_t function;
    /* Out. */
    td_status status;
    td_error error;
    uint64_t units, slices;
    char result[512]; /* as Python prints it, with floats to 17 digits; or the fault's name */
} run;

/* Runs a function, and checks that it leaves nothing on the heap or the host. */
void run_module(const td_module *module, run *r);
void run_text(const char *text, run *r);

#endif

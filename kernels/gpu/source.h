/* Writing one kernel in the dialect: definitions, then a body, with the parameters of its launch.
 *
 * Whatever is passed as a parameter stays out of the text, so it can change with no compiling.
 * Nothing here fails: what the device cannot do is noted in `declined`. */
#ifndef TD_GPU_SOURCE_H
#define TD_GPU_SOURCE_H

#include "kernels/driver/driver.h"
#include "kernels/primitive/command.h"
#include "runtime/base/text.h"

/* Positions and counts stay within this, so that the sum of two fits an int. */
#define TD_MAX_POSITION (((int64_t)1 << 30) - 1)

/* An output, its inputs, and a coordinate for each spatial axis. */
#define TD_MAX_WALK_VIEWS (1 + TD_MAX_INPUTS + TD_MAX_SPATIAL)

typedef struct td_binding {
    uint32_t slot;
    td_dtype dtype;
    int lanes;
    bool written, texels;
} td_binding;

/* Zero but for `driver` is empty; td_text_free(&source.definitions) ends it. */
typedef struct td_source {
    const td_driver_info *driver;
    bool share_bindings; /* among operands of one slot and type, where bindings are short */
    bool coherent;       /* items read what others of their group wrote to buffers */
    const char *declined;
    td_text definitions;
    uint32_t group_size[3]; /* 0 counts as 1 */
    unsigned features;      /* that the kernel uses */
    int64_t helper_loops;   /* at most this many iterations, in all the operations printed */
    uint32_t binding_count, parameter_count;
    td_binding bindings[TD_MAX_KERNEL_BUFFERS];
    uint32_t parameters[TD_MAX_PARAMETER_BYTES / 4];
} td_source;

#define td_source_print(source, ...) td_text_print(&(source)->definitions, __VA_ARGS__)

/* Keeps the first reason. */
void td_source_decline(td_source *source, const char *reason);

bool td_source_is_opencl(const td_source *source);

/* The dialect's type for values of `dtype`: bool, int, uint, long, ulong, float or double. */
const char *td_source_type(td_source *source, td_dtype dtype);

/* Defines `name` as a number in the text. */
void td_source_define(td_source *source, const char *name, int64_t value);

/* Adds a parameter, which the text reads as WORD(the result). */
uint32_t td_source_word(td_source *source, uint32_t bits);

/* Defines `name` as an int parameter. Returns its place in `parameters`. */
uint32_t td_source_int(td_source *source, const char *name, int64_t value);

/* The same, and defines over_<name>(n), which divides by it, for n >= 0. */
void td_source_divisor(td_source *source, const char *name, int64_t value);

/* Defines buffer_<name>, load_<name>(at) and, if `written`, store_<name>(at, value). In a loop over
 * `at`, load_past_<name>(start, at) is a faster load of start + at. */
void td_source_buffer(td_source *source, const char *name, uint32_t slot, td_dtype dtype,
                      bool written);

/* Defines load_<name>(start, at): run number start + at, of `lanes` floats or doubles. If `paired`,
 * `start` is even and runs are read two at a time. */
void td_source_vectors(td_source *source, const char *name, uint32_t slot, td_dtype dtype,
                       int lanes, bool paired);

/* Defines load_<name>(start, at): run number start + at of four floats, read as a texel. It must
 * be below the driver's max_texels. */
void td_source_texels(td_source *source, const char *name, uint32_t slot);

/* For views of one shape, defines locate_<name>(index, at), which sets at[i] to the position in
 * views[i] of the index-th element in C order. All ranks up to `rank` give the same text. */
void td_source_walk(td_source *source, const char *name, const td_view *views, int count, int rank);

/* Appends the whole kernel to `out`: the prelude, the helpers that it names, the definitions, and
 * `body`, in which KERNEL stands for the entry's signature. */
void td_source_finish(const td_source *source, const char *body, td_text *out);

#endif

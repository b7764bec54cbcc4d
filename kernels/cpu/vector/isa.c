/* The table of vector kernels. Compiled once for each instruction set, as TD_ISA_TABLE. */
#include "kernels/cpu/vector/cast.h"
#include "kernels/cpu/vector/chain.h"
#include "kernels/cpu/vector/patch.h"
#include "kernels/cpu/vector/peak.h"
#include "kernels/cpu/vector/rows.h"
#include "kernels/cpu/vector/tile.h"

const td_isa TD_ISA_TABLE = {
    .name = ISA_NAME,
    .lanes = LANES,
    .panel_vectors = PANEL_VECTORS,
    .tile_rows = {0, ROWS_1, ROWS_2, ROWS_3, ROWS_4},
    .apply = apply,
    .cast = cast,
    .chain = run_chain,
    .copy = copy,
    .multiply = multiply,
    .multiply_pairs = multiply_pairs,
    .depthwise = depthwise,
    .spread = spread,
    .collect = collect,
    .softmax = softmax,
    .moments = moments,
    .standardize = standardize,
    .weigh = weigh,
    .peak_chains = peak_chains,
    .peak_sum = peak_sum,
};

/* The SIMD instructions. The commonest are one GNU vector operation; the rest go lane by lane. */
#include "runtime/module/kernel.h"
#include "runtime/vm/array.h"
#include "runtime/vm/families.h"
#include "runtime/vm/scalar.h"

#include <inttypes.h>
#include <math.h>

#define WHOLE(type) type __attribute__((vector_size(TD_VECTOR_BYTES)))

/* What lies past a vector's last lane is computed too, and means nothing. */
typedef union lanes {
    uint8_t bytes[TD_VECTOR_BYTES];
    WHOLE(uint8_t) u8;
    WHOLE(uint16_t) u16;
    WHOLE(uint32_t) u32;
    WHOLE(uint64_t) u64;
    WHOLE(float) f32;
    WHOLE(double) f64;
} lanes;

td_value td_vector_lane(const td_type *type, const uint8_t *bytes, int64_t lane) {
    return td_element_read(type->dtype, bytes + (size_t)lane * td_dtype_size(type->dtype));
}

static td_value lane_of(const task *t, uint32_t operand, int64_t lane) {
    return td_vector_lane(type_of(t, operand), place(t, operand)->vector->bytes, lane);
}

static void load(const task *t, uint32_t operand, lanes *out) {
    memcpy(out, place(t, operand)->vector->bytes, sizeof *out);
}

static void set_lane(const task *t, lanes *result, int64_t lane, td_value value) {
    td_dtype dtype = type_of(t, 0)->dtype;
    td_element_write(dtype, result->bytes + (size_t)lane * td_dtype_size(dtype), value);
}

/* A vector never changes, but one that nothing else holds is used again, so loops allocate none. */
static td_status store_vector(const task *t, const lanes *result) {
    td_value value = *place(t, 0);
    if (!value.object || value.object->references > 1 || value.cell->watched) {
        TD_TRY(td_cell_create(t->call->options.heap, type_of(t, 0), sizeof(td_vector), &value,
                              t->error));
        store(t, 0, value);
    }
    memcpy(value.vector->bytes, result, sizeof *result);
    return TD_OK;
}

/* ---- Arithmetic ---- */

// NOLINTBEGIN(bugprone-macro-parentheses)
#define IN_EACH_TYPE(operator)                                                                     \
    if (dtype == TD_FLOAT32)                                                                       \
        out->f32 = b.f32 operator c.f32;                                                           \
    else if (dtype == TD_FLOAT64)                                                                  \
        out->f64 = b.f64 operator c.f64;                                                           \
    else if (size == 1)                                                                            \
        out->u8 = b.u8 operator c.u8;                                                              \
    else if (size == 2)                                                                            \
        out->u16 = b.u16 operator c.u16;                                                           \
    else if (size == 4)                                                                            \
        out->u32 = b.u32 operator c.u32;                                                           \
    else                                                                                           \
        out->u64 = b.u64 operator c.u64;                                                           \
    return true
// NOLINTEND(bugprone-macro-parentheses)

static bool compute_whole(const task *t, td_opcode opcode, lanes *out) {
    td_dtype dtype = type_of(t, 1)->dtype;
    size_t size = td_dtype_size(dtype);
    lanes b, c;
    load(t, 1, &b);
    load(t, 2, &c);
    switch (opcode) {
    case TD_OP_SIMD_ADD: IN_EACH_TYPE(+);
    case TD_OP_SIMD_SUB: IN_EACH_TYPE(-);
    case TD_OP_SIMD_MUL: IN_EACH_TYPE(*);
    case TD_OP_SIMD_BITWISE_AND: out->u64 = b.u64 & c.u64; return true;
    case TD_OP_SIMD_BITWISE_OR: out->u64 = b.u64 | c.u64; return true;
    case TD_OP_SIMD_BITWISE_XOR: out->u64 = b.u64 ^ c.u64; return true;
    case TD_OP_SIMD_AND_NOT: out->u64 = b.u64 & ~c.u64; return true;
    case TD_OP_SIMD_DIV:
        if (dtype == TD_FLOAT32)
            out->f32 = b.f32 / c.f32;
        else if (dtype == TD_FLOAT64)
            out->f64 = b.f64 / c.f64;
        return dtype == TD_FLOAT32 || dtype == TD_FLOAT64;
    default: return false;
    }
}

static int compare_lanes(td_dtype dtype, td_value b, td_value c) {
    if (dtype == TD_FLOAT32 || dtype == TD_FLOAT64)
        return isunordered(b.f, c.f) ? TD_UNORDERED : (b.f > c.f) - (b.f < c.f);
    if (dtype == TD_UINT64)
        return ((uint64_t)b.i > (uint64_t)c.i) - ((uint64_t)b.i < (uint64_t)c.i);
    return (b.i > c.i) - (b.i < c.i);
}

int td_vector_compare(const td_type *type, const td_vector *a, const td_vector *b) {
    int order = 0;
    for (int i = 0; i < type->rank && !order; i++)
        order = compare_lanes(type->dtype, td_vector_lane(type, a->bytes, i),
                              td_vector_lane(type, b->bytes, i));
    return order;
}

static double compute_real(td_opcode opcode, bool single, double b, double c, double d) {
    switch (opcode) {
    case TD_OP_SIMD_REDUCE_ADD: return b + c;
    case TD_OP_SIMD_REDUCE_MUL: return b * c;
    case TD_OP_SIMD_NEG: return -b;
    case TD_OP_SIMD_ABS: return fabs(b);
    case TD_OP_SIMD_SQRT: return sqrt(b);
    case TD_OP_SIMD_FMA: return single ? fmaf((float)b, (float)c, (float)d) : fma(b, c, d);
    case TD_OP_SIMD_RECIP: return 1 / b;
    case TD_OP_SIMD_RSQRT: return 1 / sqrt(b);
    default: return fmod(b, c);
    }
}

/* The result is wrapped when it is stored. */
static uint64_t compute_integer(td_opcode opcode, td_dtype dtype, uint64_t b, uint64_t c) {
    unsigned bits = 8 * (unsigned)td_dtype_size(dtype), spare = 64 - bits;
    bool is_signed = td_dtype_is(dtype, TD_CLASS_SIGNED);
    switch (opcode) {
    case TD_OP_SIMD_REDUCE_ADD: return b + c;
    case TD_OP_SIMD_REDUCE_MUL: return b * c;
    case TD_OP_SIMD_REDUCE_AND: return b & c;
    case TD_OP_SIMD_REDUCE_OR: return b | c;
    case TD_OP_SIMD_REDUCE_XOR: return b ^ c;
    case TD_OP_SIMD_NEG: return -b;
    case TD_OP_SIMD_ABS: return is_signed && (int64_t)b < 0 ? -b : b;
    case TD_OP_SIMD_BITWISE_NOT: return dtype == TD_BOOL ? !b : ~b;
    case TD_OP_SIMD_SHIFT_LEFT: return c < bits ? b << c : 0;
    case TD_OP_SIMD_SHIFT_RIGHT: return c < bits ? b << spare >> spare >> c : 0;
    case TD_OP_SIMD_SHIFT_RIGHT_ARITH:
        return (uint64_t)((int64_t)(b << spare) >> spare >> TD_MIN(c, 63));
    case TD_OP_SIMD_DIV:
        return !c ? 0 : is_signed ? (uint64_t)((__int128)(int64_t)b / (int64_t)c) : b / c;
    default: return !c ? 0 : is_signed ? (uint64_t)((__int128)(int64_t)b % (int64_t)c) : b % c;
    }
}

static td_value compute_lane(td_opcode opcode, td_dtype dtype, td_value b, td_value c, td_value d) {
    int order = compare_lanes(dtype, b, c);
    bool nan = order == TD_UNORDERED;
    switch (opcode) {
    case TD_OP_SIMD_MIN:
    case TD_OP_SIMD_REDUCE_MIN: return (nan ? isnan(b.f) : order <= 0) ? b : c;
    case TD_OP_SIMD_MAX:
    case TD_OP_SIMD_REDUCE_MAX: return (nan ? isnan(b.f) : order >= 0) ? b : c;
    case TD_OP_SIMD_CMP_EQ: return (td_value){order == 0};
    case TD_OP_SIMD_CMP_NE: return (td_value){order != 0};
    case TD_OP_SIMD_CMP_LT: return (td_value){order < 0};
    case TD_OP_SIMD_CMP_LE: return (td_value){order <= 0};
    case TD_OP_SIMD_CMP_GT: return (td_value){order == 1};
    case TD_OP_SIMD_CMP_GE: return (td_value){!nan && order >= 0};
    case TD_OP_SIMD_SELECT: return b.i ? c : d;
    default:
        if (dtype == TD_FLOAT32 || dtype == TD_FLOAT64)
            return (td_value){.f = compute_real(opcode, dtype == TD_FLOAT32, b.f, c.f, d.f)};
        return (td_value){(int64_t)compute_integer(opcode, dtype, (uint64_t)b.i, (uint64_t)c.i)};
    }
}

/* An operand that is missing is 0, and a number stands for all lanes. */
static td_value argument(const task *t, uint32_t operand, int lane) {
    if (operand >= t->instruction->count)
        return (td_value){0};
    return type_of(t, operand)->kind == TD_KIND_VECTOR ? lane_of(t, operand, lane)
                                                       : *place(t, operand);
}

static td_status compute(const task *t, td_opcode opcode) {
    lanes result = {0};
    const td_type *type = type_of(t, 1);
    if (t->instruction->count == 3 && type_of(t, 2) == type && compute_whole(t, opcode, &result))
        return store_vector(t, &result);
    TD_TRY(td_call_charge(t->call, 2 * (uint64_t)type->rank, t->error));
    for (int i = 0; i < type->rank; i++)
        set_lane(t, &result, i,
                 compute_lane(opcode, type->dtype, lane_of(t, 1, i), argument(t, 2, i),
                              argument(t, 3, i)));
    return store_vector(t, &result);
}

static td_value reduce(const task *t, td_opcode opcode) {
    const td_type *type = type_of(t, 1);
    td_value total = lane_of(t, 1, 0);
    for (int i = 1; i < type->rank; i++) {
        uint64_t element;
        total = compute_lane(opcode, type->dtype, total, lane_of(t, 1, i), total);
        td_element_write(type->dtype, &element, total);
        total = td_element_read(type->dtype, &element);
    }
    return total;
}

static int64_t summarise_mask(const task *t, td_opcode opcode) {
    const uint8_t *mask = place(t, 1)->vector->bytes;
    int size = type_of(t, 1)->rank, count = 0, first = -1;
    for (int i = size - 1; i >= 0; i--) {
        count += mask[i] != 0;
        first = mask[i] ? i : first;
    }
    return opcode == TD_OP_SIMD_MASK_ALL     ? count == size
           : opcode == TD_OP_SIMD_MASK_NONE  ? count == 0
           : opcode == TD_OP_SIMD_MASK_ANY   ? count > 0
           : opcode == TD_OP_SIMD_MASK_COUNT ? count
                                             : first;
}

static td_value convert(td_dtype from, td_dtype to, td_value value) {
    bool from_real = td_dtype_is(from, TD_CLASS_FLOAT), to_real = td_dtype_is(to, TD_CLASS_FLOAT);
    if (to == TD_BOOL)
        return (td_value){from_real ? value.f != 0 : value.i != 0};
    if (from_real == to_real)
        return value;
    if (to_real) {
        __int128 whole = from == TD_UINT64 ? (__int128)(uint64_t)value.i : value.i;
        return (td_value){.f = to == TD_FLOAT32 ? (float)whole : (double)whole};
    }
    bool is_signed = td_dtype_is(to, TD_CLASS_SIGNED);
    __int128 end = (__int128)1 << (8 * td_dtype_size(to) - is_signed);
    __int128 whole = isnan(value.f) ? 0 : (__int128)fmin(fmax(value.f, -0x1p65), 0x1p65);
    return (td_value){(int64_t)(uint64_t)TD_MIN(TD_MAX(whole, is_signed ? -end : 0), end - 1)};
}

/* ---- Moving lanes ---- */

static td_status check_lane(const task *t, int64_t lane, int count) {
    if (lane < 0 || lane >= count)
        return td_trap(t->error, TD_FAULT_INDEX, "there is no lane %" PRId64 " among %d", lane,
                       count);
    return TD_OK;
}

/* A lane of operand 1 followed by operand 2. */
static td_value lane_of_pair(const task *t, int64_t lane) {
    int count = type_of(t, 1)->rank;
    return lane_of(t, 1 + (lane >= count), lane % count);
}

/* Finds the result's lane `i`. *used counts the lanes that a mask has let through so far. */
static td_status choose_lane(const task *t, td_opcode opcode, int i, int *used, td_value *out) {
    int count = type_of(t, 0)->rank;
    int64_t from;
    switch (opcode) {
    case TD_OP_SIMD_SPLAT: *out = *place(t, 1); return TD_OK;
    case TD_OP_SIMD_FROM_SCALARS: *out = *place(t, 1 + (uint32_t)i); return TD_OK;
    case TD_OP_SIMD_INSERT:
        *out = i == place(t, 2)->i ? *place(t, 3) : lane_of(t, 1, i);
        return check_lane(t, place(t, 2)->i, count);
    case TD_OP_SIMD_SHUFFLE:
    case TD_OP_SIMD_PERMUTE:
        from = lane_of(t, t->instruction->count - 1, i).i;
        TD_TRY(check_lane(t, from, opcode == TD_OP_SIMD_SHUFFLE ? 2 * count : count));
        break;
    case TD_OP_SIMD_REVERSE: from = count - 1 - i; break;
    case TD_OP_SIMD_ROTATE: from = (i + place(t, 2)->i % count + count) % count; break;
    case TD_OP_SIMD_INTERLEAVE_LOW: from = i % 2 * count + i / 2; break;
    case TD_OP_SIMD_INTERLEAVE_HIGH: from = i % 2 * count + i / 2 + count / 2; break;
    case TD_OP_SIMD_CONCAT: from = i; break;
    case TD_OP_SIMD_EXPAND: from = lane_of(t, 2, i).i ? (*used)++ : -1; break;
    case TD_OP_SIMD_COMPRESS:
        while (*used < count && !lane_of(t, 2, *used).i)
            ++*used;
        from = *used < count ? (*used)++ : -1;
        break;
    default:
        *out = convert(type_of(t, 1)->dtype, type_of(t, 0)->dtype, lane_of(t, 1, i));
        return TD_OK;
    }
    *out = from < 0 ? (td_value){0} : lane_of_pair(t, from);
    return TD_OK;
}

static td_status rearrange(const task *t, td_opcode opcode) {
    lanes result = {0};
    TD_TRY(td_call_charge(t->call, (uint64_t)type_of(t, 0)->rank, t->error));
    for (int i = 0, used = 0; i < type_of(t, 0)->rank; i++) {
        td_value value;
        TD_TRY(choose_lane(t, opcode, i, &used, &value));
        set_lane(t, &result, i, value);
    }
    return store_vector(t, &result);
}

/* ---- Lists ---- */

/* The operands are the vector if it is loaded, the list, where in it, the vector if it is stored,
 * and perhaps a mask. Nothing is stored unless every lane is in range. */
static td_status transfer(const task *t, td_opcode opcode) {
    bool loads = t->instruction->operands[0].role == TD_ROLE_WRITE;
    bool masked = opcode == TD_OP_SIMD_MASKED_LOAD || opcode == TD_OP_SIMD_MASKED_STORE;
    bool scattered = opcode == TD_OP_SIMD_GATHER || opcode == TD_OP_SIMD_SCATTER;
    int count = type_of(t, loads ? 0 : 2)->rank;
    int64_t start = place(t, loads + 1)->i;
    if ((opcode == TD_OP_SIMD_LOAD_ALIGNED || opcode == TD_OP_SIMD_STORE_ALIGNED) && start % count)
        return td_trap(t->error, TD_FAULT_VALUE, "%" PRId64 " is not a multiple of %d lanes", start,
                       count);
    TD_TRY(td_call_charge(t->call, (uint64_t)count, t->error));
    td_value *items[TD_VECTOR_BYTES];
    for (int i = 0; i < count; i++) {
        int64_t index = scattered ? lane_of(t, loads + 1, i).i : TD_MIN(start, INT64_MAX - i) + i;
        items[i] = NULL;
        if (!masked || lane_of(t, 3, i).i)
            TD_TRY(td_find_range(t, loads, index, 1, &items[i]));
    }
    lanes result = {0};
    for (int i = 0; i < count; i++) {
        if (items[i] && loads)
            set_lane(t, &result, i, *items[i]);
        else if (items[i])
            *items[i] = lane_of(t, 2, i);
    }
    return loads ? store_vector(t, &result) : TD_OK;
}

td_status td_execute_simd(const task *t) {
    td_opcode opcode = t->instruction->info->opcode;
    lanes bits;
    switch ((unsigned)opcode) {
    case TD_OP_SIMD_ADD ... TD_OP_SIMD_RSQRT:
    case TD_OP_SIMD_CMP_EQ ... TD_OP_SIMD_SELECT:
    case TD_OP_SIMD_BITWISE_AND ... TD_OP_SIMD_AND_NOT: return compute(t, opcode);
    case TD_OP_SIMD_REDUCE_ADD ... TD_OP_SIMD_REDUCE_XOR:
        TD_TRY(td_call_charge(t->call, 2 * (uint64_t)type_of(t, 1)->rank, t->error));
        return store(t, 0, reduce(t, opcode));
    case TD_OP_SIMD_LOAD_ALIGNED ... TD_OP_SIMD_SCATTER: return transfer(t, opcode);
    case TD_OP_SIMD_MASK_ALL ... TD_OP_SIMD_MASK_FIRST_TRUE:
        return td_store_int(t, summarise_mask(t, opcode));
    case TD_OP_SIMD_EXTRACT:
        TD_TRY(check_lane(t, place(t, 2)->i, type_of(t, 1)->rank));
        return store(t, 0, lane_of(t, 1, place(t, 2)->i));
    case TD_OP_SIMD_BITCAST: load(t, 1, &bits); return store_vector(t, &bits);
    default: return rearrange(t, opcode);
    }
}

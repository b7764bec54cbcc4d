/* Any file is read or refused, and a tensor that is read survives being written and read again. */
#include "proto/cli/npy.h"
#include "proto/wire/items.h"
#include "tests/fuzz/fuzz.h"

#include <string.h>

static const uint8_t elements[6 * 16] = {1, 0, 1, 1};

void prepare(void) {
}

void sow(void) {
    td_text file = {0};
    for (td_dtype dtype = 0; dtype < TD_DTYPE_COUNT; dtype++) {
        td_item tensor = {TD_ITEM_TENSOR,
                          .tensor = {dtype, (int)dtype % 4, (int64_t[]){2, 3, 1}, elements}};
        td_npy_encode(&tensor, &file);
        add_seed(td_text_bytes(&file));
        td_text_free(&file);
    }
    const char *dict = "{\"shape\":(2L,3L),'fortran_order':True,'descr':'>c8'}";
    td_text_print(&file, "\x93NUMPY\2%c%c%c%c%c%s", 0, (int)strlen(dict), 0, 0, 0, dict);
    td_text_append(&file, elements, 6 * 8);
    add_seed(td_text_bytes(&file));
    td_text_free(&file);
    add_words("'descr' 'shape' 'fortran_order' True False '|O' '>f2' '=u8' () 0, 1, 4294967296, "
              "9223372036854775807,");
}

static td_bytes elements_of(const td_item *tensor) {
    return (td_bytes){tensor->tensor.data, td_item_bytes(tensor)};
}

void try_input(td_bytes input) {
    td_arena arena = {0};
    td_text file = {0};
    td_item first, second;
    if (worked(td_npy_decode(input, &arena, &first, &error))) {
        REQUIRE(td_item_check(&first, &error) == TD_OK);
        td_npy_encode(&first, &file);
        REQUIRE(td_npy_decode(td_text_bytes(&file), &arena, &second, &error) == TD_OK);
        REQUIRE(first.tensor.dtype == second.tensor.dtype);
        REQUIRE(!strcmp(td_shape_spell(first.tensor.rank, first.tensor.shape).text,
                        td_shape_spell(second.tensor.rank, second.tensor.shape).text));
        REQUIRE(same_bytes(elements_of(&first), elements_of(&second)));
    }
    td_text_free(&file);
    td_arena_free(&arena);
}

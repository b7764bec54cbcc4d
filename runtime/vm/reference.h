/* References that are checked by generation and capability. One is good while the header of its
 * target has the generation and epoch that it had when the reference was taken. */
#ifndef TD_VM_REFERENCE_H
#define TD_VM_REFERENCE_H

#include "runtime/vm/value.h"

enum {
    TD_CAN_READ = 1,
    TD_CAN_WRITE = 2,
    TD_CAN_EXECUTE = 4,
    TD_CAN_DELEGATE = 8,
    TD_CAN_REVOKE = 16,
    TD_IS_BORROWED = 32,
    TD_IS_MUTABLE = 64,
    TD_DOES_NOT_ESCAPE = 128,
};

typedef enum td_reach { TD_REACH_WHOLE, TD_REACH_FIELD, TD_REACH_ITEMS } td_reach;

typedef struct td_thin_reference {
    td_cell *target;
    uint32_t generation;
    uint16_t epoch;
    uint8_t capabilities;
    uint8_t reach; /* a td_reach */
} td_thin_reference;

/* A register has 8 bytes, so a reference lives in a cell of its own. One to a whole object is
 * thin, and ends before `length`. */
typedef struct td_reference {
    td_cell cell;
    td_thin_reference thin;
    uint64_t length; /* the items it may reach, from `offset` on */
    uint64_t offset; /* the number of a field or of an item */
} td_reference;

_Static_assert(sizeof(td_thin_reference) == 16 && sizeof(td_reference) - sizeof(td_cell) == 32,
               "thin references have 16 bytes and fat ones 32");

static inline bool td_reference_allows(const td_thin_reference *thin, uint64_t needed) {
    const td_cell *target = thin->target;
    return target->generation == thin->generation && target->epoch == thin->epoch &&
           (thin->capabilities & target->capabilities & needed) == needed;
}

/* The field or item referred to. NULL if a check fails, and for a whole object. */
static inline td_value *td_reference_place(const td_reference *reference, unsigned needed) {
    td_value target = {.cell = reference->thin.target};
    if (__builtin_expect(!td_reference_allows(&reference->thin, needed), 0))
        return NULL;
    if (__builtin_expect(reference->thin.reach == TD_REACH_FIELD, 1))
        return &target.record->fields[reference->offset];
    return reference->thin.reach == TD_REACH_ITEMS && reference->offset < target.list->count
               ? &target.list->items[reference->offset]
               : NULL;
}

#endif

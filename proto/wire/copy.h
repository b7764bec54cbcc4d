/* Copying the elements of tensors, faster than memcpy where there are many. */
#ifndef TD_WIRE_COPY_H
#define TD_WIRE_COPY_H

#include <stddef.h>

/* Does bytes `begin` to `end` - 1 of a copy. */
typedef void td_copy_task(void *context, size_t begin, size_t end);

/* Has the task do `size` bytes. A long copy takes a second thread for its second half, since one
 * core cannot keep the memory busy. */
void td_copy_in_halves(td_copy_task *task, void *context, size_t size);

/* As memcpy, for a part of a copy of `total` bytes. */
void td_copy_part(void *to, const void *from, size_t size, size_t total);

/* As memcpy, by both of those. */
void td_elements_copy(void *to, const void *from, size_t size);

#endif

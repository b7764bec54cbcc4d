/* Copying the elements of tensors. */
#ifndef TD_WIRE_COPY_H
#define TD_WIRE_COPY_H

#include <stddef.h>

/* As memcpy. A long copy takes a second thread, since one core cannot keep the memory busy. */
void td_elements_copy(void *to, const void *from, size_t size);

#endif

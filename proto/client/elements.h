/* Memory for the elements of results, recycled because touching fresh pages is slow. */
#ifndef TD_CLIENT_ELEMENTS_H
#define TD_CLIENT_ELEMENTS_H

#include <tensord/item.h>

/* Not zeroed. Has one reference, for td_elements_release. NULL when out of memory. */
TD_MUST_USE void *td_elements_create(size_t size);

#endif

/* All of tensord's C interface. Link with -ltensord. */
#ifndef TENSORD_TENSORD_H
#define TENSORD_TENSORD_H

#include <tensord/client.h>
#include <tensord/dtype.h>
#include <tensord/item.h>
#include <tensord/status.h>

#endif

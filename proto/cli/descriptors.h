/* Keeping connections from using up the process's descriptors. */
#ifndef TD_CLI_DESCRIPTORS_H
#define TD_CLI_DESCRIPTORS_H

/* Raises the limit on open files as far as it goes. From now on, connections that would come near
 * it are closed as they arrive. Call it before listening. */
void td_descriptors_prepare(void);

#endif

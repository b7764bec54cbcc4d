file(GLOB sources CONFIGURE_DEPENDS */*.c)
add_library(td_sched STATIC ${sources})
target_link_libraries(td_sched PUBLIC td_kernels)

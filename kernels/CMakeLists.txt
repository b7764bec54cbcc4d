file(GLOB sources CONFIGURE_DEPENDS primitive/*.c device/*.c)
add_library(td_kernels STATIC ${sources})
target_link_libraries(td_kernels PUBLIC td_runtime)

# Each of these adds its sources and libraries to td_kernels.
add_subdirectory(cpu)
add_subdirectory(gpu)
add_subdirectory(driver)

target_sources(td_kernels PRIVATE driver.c process.c)

file(GLOB sources CONFIGURE_DEPENDS child/*.c)
add_library(td_driver_child OBJECT EXCLUDE_FROM_ALL ${sources})
target_link_libraries(td_driver_child PUBLIC td_runtime)

# Builds tensord-<name> from the folder <name>. It does not link td_kernels, so whatever does can
# depend on it.
function(td_device_program name)
  file(GLOB sources CONFIGURE_DEPENDS ${name}/*.c)
  add_executable(tensord-${name} ${sources})
  target_link_libraries(tensord-${name} PRIVATE td_driver_child ${ARGN})
  add_dependencies(td_kernels tensord-${name})
  install(TARGETS tensord-${name} RUNTIME DESTINATION ${CMAKE_INSTALL_BINDIR} COMPONENT server)
endfunction()

find_package(OpenCL QUIET)
if(OpenCL_FOUND)
  td_device_program(opencl OpenCL::OpenCL ${CMAKE_DL_LIBS})
else()
  message(STATUS "Building without OpenCL. For it: apt-get install ocl-icd-opencl-dev")
endif()

# glslang's own CMake package stops the configuration unless its command-line tools are installed
# too, so its archives are found by name. Not every release has all of them.
set(glslang_libraries)
foreach(name SPIRV glslang MachineIndependent GenericCodeGen OGLCompiler OSDependent
             glslang-default-resource-limits SPIRV-Tools-opt SPIRV-Tools)
  find_library(LIBRARY_${name} ${name})
  if(LIBRARY_${name})
    list(APPEND glslang_libraries ${LIBRARY_${name}})
  endif()
endforeach()
find_path(GLSLANG_INCLUDE glslang/Public/resource_limits_c.h)
find_package(Vulkan QUIET)
if(Vulkan_FOUND AND GLSLANG_INCLUDE AND LIBRARY_glslang AND LIBRARY_SPIRV-Tools-opt)
  td_device_program(vulkan Vulkan::Vulkan -Wl,--start-group ${glslang_libraries} -Wl,--end-group
                    -l:libstdc++.so.6)
  target_include_directories(tensord-vulkan SYSTEM PRIVATE ${GLSLANG_INCLUDE})
  # Without the sanitizer's own `new`, a leak's stack ends in libstdc++ and hides whose it is.
  if(TENSORD_SANITIZE MATCHES address AND CMAKE_C_COMPILER_ID STREQUAL Clang)
    target_link_options(tensord-vulkan PRIVATE -fsanitize-link-c++-runtime)
  endif()
else()
  message(STATUS "Building without Vulkan. For it: "
                 "apt-get install libvulkan-dev glslang-dev spirv-tools")
endif()

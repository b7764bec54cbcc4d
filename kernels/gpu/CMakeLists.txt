file(GLOB sources CONFIGURE_DEPENDS *.c bytecode/*.c tuning/*.c)
file(GLOB texts CONFIGURE_DEPENDS dialect/*.kernel skeletons/*.kernel)

# Each <name>.kernel becomes the string td_text_<name>, which texts.h declares.
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${texts})
set(embedded "#include \"kernels/gpu/texts.h\"\n")
foreach(text ${texts})
  get_filename_component(name ${text} NAME_WE)
  file(READ ${text} bytes HEX)
  string(REGEX REPLACE "(..)" "\\\\x\\1" bytes "${bytes}")
  string(APPEND embedded "const char td_text_${name}[] = \"${bytes}\";\n")
endforeach()
file(CONFIGURE OUTPUT texts.c CONTENT "${embedded}" @ONLY)

target_sources(td_kernels PRIVATE ${sources} ${CMAKE_CURRENT_BINARY_DIR}/texts.c)

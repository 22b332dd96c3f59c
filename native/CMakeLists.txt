cmake_minimum_required(VERSION 3.20)
project(torch_enkbf LANGUAGES CXX)

option(ENKBF_STRICT "Make warnings errors" OFF)
option(ENKBF_SANITIZE "Check addresses and undefined behaviour at run time" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)

find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(NOT Python_Development.Module_FOUND)
  message(FATAL_ERROR "Building torch-enkbf needs Python's headers: install python3-dev (or python3-devel).")
endif()
find_package(nanobind CONFIG REQUIRED)

# No flag here ties a module to the building processor, and none is a fast-math flag, which when linked would
# change the floating point of the whole process.
function(add_native_module name folder)
  cmake_parse_arguments(PARSE_ARGV 2 ARG "" "" "SOURCES;FLAGS")
  # Under Zig each module has its own copy of the C++ library, and only its own domain knows its exceptions.
  nanobind_add_module(${name} NB_DOMAIN enkbf${name} NOMINSIZE NB_SUPPRESS_WARNINGS ${ARG_SOURCES})
  target_compile_definitions(${name} PRIVATE MODULE_NAME=${name})
  target_compile_options(${name} PRIVATE ${ARG_FLAGS})
  if(ENKBF_STRICT)
    target_compile_options(${name} PRIVATE -Wall -Wextra -Wpedantic -Wshadow -Werror)
  endif()
  if(ENKBF_SANITIZE)
    set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${name} PRIVATE ${sanitizers} -O1 -g -D_GLIBCXX_ASSERTIONS)
    target_link_options(${name} PRIVATE ${sanitizers})
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION ${folder})
endfunction()

if(MSVC)
  set(unfused /utf-8 /fp:precise)
  set(vectorised /utf-8 /fp:precise)
  set(reordered /fp:fast)
  set(avx2 /arch:AVX2)
  set(avx512 /arch:AVX512)
else()
  set(unfused -fopenmp-simd -ffp-contract=off)
  set(vectorised -fopenmp-simd -ffp-contract=fast -fno-trapping-math -fno-math-errno)
  set(reordered -fassociative-math -fno-signed-zeros)
  set(avx2 -mavx2 -mfma)
  set(avx512 ${avx2} -mavx512f -mavx512vl -mavx512dq -mavx512bw -mprefer-vector-width=512)
endif()

add_native_module(_simulators streams/synthetic SOURCES simulators.cpp FLAGS ${unfused})

# One module for each instruction set, so that no code for a newer processor can be linked into that for an older
# one. torch_enkbf/numerics/native.py chooses among them.
set(loops bands.cpp blocks.cpp forcing.cpp formulas.cpp kalman.cpp ladder.cpp magnitude.cpp module.cpp
          outliers.cpp overview.cpp products.cpp sequential.cpp timing.cpp)
set_source_files_properties(products.cpp PROPERTIES COMPILE_OPTIONS "${reordered}")
add_native_module(_loops torch_enkbf/numerics SOURCES ${loops} FLAGS ${vectorised})
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_native_module(_loops_avx2 torch_enkbf/numerics SOURCES ${loops} FLAGS ${vectorised} ${avx2})
  add_native_module(_loops_avx512 torch_enkbf/numerics SOURCES ${loops} FLAGS ${vectorised} ${avx512})
endif()

// The parts of the module `_loops`. torch_enkbf/numerics/_loops.pyi gives each function's arguments and shapes.
#pragma once

#include "arrays.hpp"

void bind_bands(nb::module_& module);
void bind_forcing(nb::module_& module);
void bind_formulas(nb::module_& module);
void bind_kalman(nb::module_& module);
void bind_ladder(nb::module_& module);
void bind_magnitude(nb::module_& module);
void bind_outliers(nb::module_& module);
void bind_overview(nb::module_& module);
void bind_sequential(nb::module_& module);
void bind_timing(nb::module_& module);

#include "module.hpp"

// The module is built once for each instruction set, under the name that the build gives.
#define NAMED_MODULE(name, variable) NB_MODULE(name, variable)

NAMED_MODULE(MODULE_NAME, module) {
    bind_bands(module);
    bind_forcing(module);
    bind_formulas(module);
    bind_kalman(module);
    bind_ladder(module);
    bind_magnitude(module);
    bind_outliers(module);
    bind_overview(module);
    bind_sequential(module);
    bind_timing(module);
}

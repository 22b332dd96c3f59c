// The first pass over a chunk: see data/magnitude.py.
#include "module.hpp"

namespace {

constexpr Index LANES = 32;  // sums that do not wait for each other, so that the pass runs at the speed of memory

double sum_of_squares(Index first, Index last, const StridedInput<3>& x) {
    require_streams(first, last, size(x));
    require_shape("x", x, {});
    const Index dim = size(x, 2);
    const bool contiguous = x.stride(1) == dim && (dim == 1 || x.stride(2) == 1);
    const Index packed = contiguous ? size(x, 1) / LANES * LANES : 0;  // the rows that are read as one flat array
    double lanes[LANES] = {};
    for (Index stream = first; stream < last && x.size(); ++stream) {
        const double* const values = at(x, stream);
        for (Index i = 0; i < packed * dim; i += LANES)
#pragma omp simd
            for (Index lane = 0; lane < LANES; ++lane) lanes[lane] += values[i + lane] * values[i + lane];
        for (Index a = 0; a < dim; ++a)
            for (Index row = packed; row < size(x, 1); ++row)
                lanes[row % LANES] += *at(x, stream, row, a) * *at(x, stream, row, a);
    }
    return sum(lanes, LANES);
}

}  // namespace

void bind_magnitude(nb::module_& module) { bind(module, "sum_of_squares", sum_of_squares); }

// The loops of the synthetic sources: the module `_simulators`, typed in streams/synthetic/_simulators.pyi.
//
// A seed must keep its path, and a chaotic one grows from the last bit. So no operation here may be fused or
// reordered, by the compiler or by hand.
#include <algorithm>
#include <array>
#include <cmath>
#include <complex>
#include <vector>

#include "arrays.hpp"

namespace {

using Complex = std::complex<double>;

// Z ← FZ + Lξ. Samples runs[r] up to runs[r + 1] have Fᵀ = flows[r] and Lᵀ = roots[r].
void step_linear(const Output<2>& state, const Input<3>& flows, const Input<3>& roots, const Indices& runs,
                 const Indices& shown, const Input<3>& kicks, const Output<3>& out) {
    const Index batch = size(state), k = size(state, 1), count = size(flows), outputs = size(shown);
    require_shape("state", state, {});
    require_shape("flows", flows, {count, k, k});
    require_shape("roots", roots, {count, k, k});
    require_shape("out", out, {batch, ANY, outputs});
    require_indices("shown", shown, ANY, 0, k);
    require_indices("runs", runs, count + 1, 0, size(out, 1) + 1);
    const std::int64_t *const borders = runs.data(), *const coordinates = shown.data();
    require(std::is_sorted(borders, borders + count + 1), "runs must not decrease");
    require_shape("kicks", kicks, {batch, borders[count] - borders[0], k});

    std::vector<double> before(k);
    with_constant<6>(k, [&](auto dim) {
        for (Index b = 0; b < batch; ++b) {
            double* __restrict const z = at(state, b);
            double* recorded = at(out, b, borders[0]);
            const double* kick = at(kicks, b);
            for (Index run = 0; run < count; ++run) {
                const double *const flow = at(flows, run), *const root = at(roots, run);
                for (Index n = borders[run]; n < borders[run + 1]; ++n, kick += dim, recorded += outputs) {
                    for (Index i = 0; i < outputs; ++i) recorded[i] = z[coordinates[i]];
                    for (Index i = 0; i < dim; ++i) before[i] = std::exchange(z[i], 0.0);
                    for (Index j = 0; j < dim; ++j)
                        for (Index i = 0; i < dim; ++i)
                            z[i] += flow[j * dim + i] * before[j] + root[j * dim + i] * kick[j];
                }
            }
        }
    });
}

// R ← flows[level_of[n]]·(R, u): the response to inputs that are held over each step.
void step_response(const Output<2>& state, const Input<3>& flows, const Indices& level_of, const Input<3>& u,
                   const Output<3>& out) {
    const Index batch = size(state), dim = size(state, 1), steps = size(u, 1), inputs = size(u, 2);
    require_shape("state", state, {});
    require_shape("flows", flows, {ANY, dim, dim + inputs});
    require_shape("u", u, {batch});
    require_shape("out", out, {batch, steps, dim});
    require_indices("level_of", level_of, steps, 0, size(flows));
    for (Index b = 0; b < batch; ++b)
        for (Index n = 0; n < steps; ++n) {
            double *const response = at(state, b), *const before = at(out, b, n);
            std::copy_n(response, dim, before);
            for (Index i = 0; i < dim; ++i) {
                const double *const flow = at(flows, *at(level_of, n), i), *const held = at(u, b, n);
                double total = 0;
                for (Index j = 0; j < dim; ++j) total += flow[j] * before[j];
                for (Index j = 0; j < inputs; ++j) total += flow[dim + j] * held[j];
                response[i] = total;
            }
        }
}

// `a * b` would call the compiler's run-time library. Zig's then brings its own sine, which rounds differently.
Complex product(Complex a, Complex b) {
    return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

// Replace the noise in `modes` by the states that precede it. Sample n uses the coefficients in row[n].
void step_modes(const Array<Complex, 2>& state, const Array<const Complex, 2>& flow, const Input<2>& spread,
                const Indices& row, const Array<Complex, 3>& modes) {
    const Index batch = size(state, 0), count = size(state, 1), steps = size(row);
    require_shape("state", state, {});
    require_shape("flow", flow, {ANY, count});
    require_shape("spread", spread, {size(flow, 0), count});
    require_shape("modes", modes, {batch, steps, count});
    require_indices("row", row, steps, 0, size(flow, 0));
    for (Index b = 0; b < batch; ++b)
        for (Index n = 0; n < steps; ++n) {
            Complex *const z = at(state, b), *const recorded = at(modes, b, n);
            const Complex* const factors = at(flow, *at(row, n));
            const double* const sizes = at(spread, *at(row, n));
            for (Index k = 0; k < count; ++k) {
                const Complex noise = std::exchange(recorded[k], z[k]);
                z[k] = product(factors[k], z[k]) + sizes[k] * noise;
            }
        }
}

// Heun's scheme for the force linear·x − cubic·x³ + ripple·sin(wavenumber·x), with one increment a substep.
void step_potential(const Output<1>& state, const Input<1>& linear, const Input<1>& cubic, double ripple,
                    double wavenumber, double dt, const Input<4>& increments, const Output<3>& out) {
    const Index batch = size(state), steps = size(linear), substeps = size(increments, 2);
    require_shape("state", state, {});
    require_shape("linear", linear, {});
    require_shape("cubic", cubic, {steps});
    require_shape("increments", increments, {batch, steps, ANY, 1});
    require_shape("out", out, {batch, steps, 1});
    const double h = dt / double(substeps);
    for (Index b = 0; b < batch; ++b) {
        double x = *at(state, b);
        for (Index n = 0; n < steps; ++n) {
            const auto force = [=, a = *at(linear, n), c = *at(cubic, n)](double y) {
                const double smooth = y * (a - c * y * y);
                return ripple != 0 ? smooth + ripple * std::sin(wavenumber * y) : smooth;
            };
            *at(out, b, n) = x;
            for (Index substep = 0; substep < substeps; ++substep) {
                const double kicked = x + *at(increments, b, n, substep), before = force(x);
                x = kicked + h / 2 * (before + force(kicked + h * before));
            }
        }
        *at(state, b) = x;
    }
}

std::array<double, 3> lorenz_field(double x, double y, double z) {
    return {10 * (y - x), x * (28 - z) - y, x * y - 8.0 / 3 * z};
}

// Classical Runge-Kutta for Lorenz-63. `out` receives ∫y dt over consecutive spans, each of so many steps.
void step_lorenz(const Output<2>& state, double span, Index steps, const Output<3>& out) {
    const Index batch = size(state);
    require_shape("state", state, {ANY, 3});
    require_shape("out", out, {batch, ANY, 1});
    const double h = span / double(steps);
    std::fill_n(out.data(), out.size(), 0.0);
    for (Index n = 0; n < size(out, 1); ++n)
        for (Index step = 0; step < steps; ++step)
            for (Index b = 0; b < batch; ++b) {  // with the streams innermost, the processor overlaps their steps
                double* const point = at(state, b);
                const double x = point[0], y = point[1], z = point[2];
                const auto [x1, y1, z1] = lorenz_field(x, y, z);
                const auto [x2, y2, z2] = lorenz_field(x + h / 2 * x1, y + h / 2 * y1, z + h / 2 * z1);
                const auto [x3, y3, z3] = lorenz_field(x + h / 2 * x2, y + h / 2 * y2, z + h / 2 * z2);
                const auto [x4, y4, z4] = lorenz_field(x + h * x3, y + h * y3, z + h * z3);
                point[0] = x + h / 6 * (x1 + 2 * x2 + 2 * x3 + x4);
                point[1] = y + h / 6 * (y1 + 2 * y2 + 2 * y3 + y4);
                point[2] = z + h / 6 * (z1 + 2 * z2 + 2 * z3 + z4);
                *at(out, b, n) += h * (y + h / 6 * (y1 + y2 + y3));
            }
}

}  // namespace

NB_MODULE(_simulators, module) {
    bind(module, "step_linear", step_linear);
    bind(module, "step_response", step_response);
    bind(module, "step_modes", step_modes);
    bind(module, "step_potential", step_potential);
    bind(module, "step_lorenz", step_lorenz);
}

// The terms that `Forced` adds to a drift, at each sample. `AddedTerms.at` in models/forcing.py defines them in torch.
#include <algorithm>
#include <array>
#include <cmath>

#include "module.hpp"

namespace {

constexpr Index TILE = 512;  // samples that share one exact phase
constexpr int TERMS = 11;    // of the series below, which are then exact to rounding for |u| ≤ ½

// The Taylor coefficients in u² of cos πu (for `power` 0) or of sin(πu) / u (for 1).
constexpr std::array<double, TERMS> taylor(int power) {
    constexpr double PI = 3.141592653589793;
    std::array<double, TERMS> coefficients{power ? PI : 1.0};
    for (int k = 1; k < TERMS; ++k)
        coefficients[k] = -coefficients[k - 1] * PI * PI / ((2 * k + power - 1) * (2 * k + power));
    return coefficients;
}

template <int Power>
double series(double square) {
    constexpr auto coefficients = taylor(Power);
    double value = coefficients[TERMS - 1];
    for (int k = TERMS - 2; k >= 0; --k) value = value * square + coefficients[k];
    return value;
}

// Fill in a wave at the times `t`. Unlike calls of the library's sin and cos, this is vectorised.
void fill_wave(const double* t, double period, Index n, double* cos, double* sin) {
    // The remainder is exact, so epoch times keep all their digits.
    const double start = t[0], turns = std::fmod(start, period) / period, frequency = 1 / period;
#pragma omp simd
    for (Index i = 0; i < n; ++i) {
        const double phase = turns + (t[i] - start) * frequency, u = phase - std::rint(phase);
        const double half_sin = u * series<1>(u * u), half_cos = series<0>(u * u);
        cos[i] = 1 - 2 * half_sin * half_sin;
        sin[i] = 2 * half_sin * half_cos;
    }
}

void fill_terms(Index first, Index last, const std::tuple<Input<1>, Input<1>, Input<3>>& context,
                const Input<2>& origins, Index trend, const Input<1>& periods, const Output<3>& out) {
    const auto& [t, elapsed, u] = context;
    const Index batch = size(out), n = size(t), inputs = size(origins, 1) - 1;
    require_streams(first, last, batch);
    require_counters({trend, inputs});
    require(size(origins) >= batch && size(u, 2) >= inputs, "origins or u has too few entries");
    require_shape("t", t, {});
    require_shape("elapsed", elapsed, {n});
    require_shape("u", u, {inputs ? batch : ANY, n});
    require_shape("origins", origins, {});
    require_shape("periods", periods, {});
    require_shape("out", out, {batch, inputs + trend + 2 * size(periods), n});

    for (Index b = first; b < last; ++b)
        for (Index start = 0; start < n; start += TILE) {
            const Index count = std::min(TILE, n - start);
            const auto row = [&](Index term) { return at(out, b, term) + start; };
            for (Index j = 0; j < inputs; ++j) {
                double *const input = row(j), origin = *at(origins, b, j);
                gather(input, at(u, b, start) + j, size(u, 2), count);
                for (Index i = 0; i < count; ++i) input[i] -= origin;
            }
            const double *const times = at(elapsed, start), origin = *at(origins, b, inputs);
            for (Index power = 0; power < trend; ++power) {
                double* const term = row(inputs + power);
                const double* const lower = power ? row(inputs + power - 1) : nullptr;
                for (Index i = 0; i < count; ++i) term[i] = (times[i] - origin) * (power ? lower[i] : 1.0);
            }
            for (Index j = 0, term = inputs + trend; j < size(periods); ++j, term += 2)
                fill_wave(at(t, start), *at(periods, j), count, row(term), row(term + 1));
        }
}

}  // namespace

void bind_forcing(nb::module_& module) { bind(module, "fill_terms", fill_terms); }

// From the Kalman filter's members to each sample's band and density: see predictions/calibration.py.
#include <algorithm>
#include <cmath>
#include <limits>

#include "module.hpp"

namespace {

constexpr double INFINITE = std::numeric_limits<double>::infinity();
constexpr double UNKNOWN = 1e40;  // a variance from the parameters, over that from the noise, which says nothing
constexpr double LIGHTEST = 30;   // degrees of freedom: no single value moves the volatility by more than under these
constexpr double LOWEST_OCTAVE = -8;  // of the horizons in a curve

// The running variance of standardised innovations, which has the mean 1 (Harvey and Chakravarty 2008).
struct Volatility {
    double reaction, persistence, dof;

    double after(double now, double square) const {
        const double own = std::min(dof, LIGHTEST), ratio = std::min(square / now, 1e100);
        return 1 + persistence * (now - 1) + reaction * now * ((own + 1) * ratio / (own - 2 + ratio) - 1);
    }
};

void follow_volatility(const Input<1>& squares, const Input<2>& settings, const Output<2>& volatility) {
    const Index n = size(squares), count = size(settings);
    require_shape("squares", squares, {});
    require_shape("settings", settings, {count, 3});
    require_shape("volatility", volatility, {n + 1, count});
    for (Index row = 0; row < n; ++row)
        for (Index k = 0; k < count; ++k) {
            const Volatility own{*at(settings, k, 0), *at(settings, k, 1), *at(settings, k, 2)};
            *at(volatility, row + 1, k) = own.after(*at(volatility, row, k), *at(squares, row));
        }
}

double factor_at(const double* curve, Index count, double steps) {
    if (count == 1) return curve[0];
    const double octave = std::log2(steps) - LOWEST_OCTAVE, place = octave > 0 ? std::min(octave, count - 1.0) : 0;
    const Index k = std::min(static_cast<Index>(place), count - 2);
    return curve[k] * std::pow(curve[k + 1] / curve[k], place - double(k));
}

// The variance that the parameters' error adds to a value of which each member has its own, `stride` apart.
double doubt(const double* values, Index stride, Index members, double nudge) {
    double total = 0;
    for (Index b = 1; b < members; ++b) total += (values[b * stride] - values[0]) * (values[b * stride] - values[0]);
    return total / (nudge * nudge);
}

void make_bands(const Input<4>& expected, const Input<3>& innovations, double nudge, const Input<1>& dt,
                const Input<2>& y, const Input<2>& curves, const Input<2>& settings, const Output<2>& state,
                const Output<3>& bands, const Output<1>& density) {
    const Index members = size(expected), n = size(dt), d = size(y, 1);
    require(members > 0 && size(curves, 1) > 0, "there are no members, or no curve");
    require_shape("dt", dt, {});
    require_shape("y", y, {n});
    const Index values = std::count_if(y.data(), y.data() + n * d, [](double value) { return value == value; });
    require_shape("expected", expected, {members, 2, n, d});
    require_shape("innovations", innovations, {members, 2, values});
    require_shape("curves", curves, {d});
    require_shape("settings", settings, {d, 7});
    require_shape("state", state, {2, d});
    require_shape("bands", bands, {8, n, d});
    require_shape("density", density, {n});
    for (Index row = 0, value = 0; row < n; ++row) {
        double& total = *at(density, row) = 0;
        for (Index j = 0; j < d; ++j) {
            const double* const own = at(settings, j);
            const Volatility volatility{own[0], own[1], own[2]};
            const double height = own[3], step = own[4], near = own[5], far = own[6];
            double &now = *at(state, 0, j), &since = *at(state, 1, j);
            since += *at(dt, row);
            const double steps = since / step, ahead = std::max(steps, 1.0), fading = volatility.persistence;
            const double left = now == 1 ? 0 : std::pow(fading, ahead - 1);
            const double base = since == INFINITE ? INFINITE : factor_at(at(curves, j), size(curves, 1), steps);
            const double factor = base * (1 + (now - 1) * (1 - left * fading) / (ahead * (1 - fading)));

            const double centre = *at(expected, 0, 0, row, j), noise = *at(expected, 0, 1, row, j);
            const double added = doubt(at(expected, 0, 0, row, j), 2 * n * d, members, nudge);
            const bool lost = !std::isfinite(centre + noise),
                       known = !lost && base < INFINITE && added <= UNKNOWN * noise;
            const double mean = lost ? 0 : centre, std = known ? std::sqrt(factor * noise + added) : INFINITE;
            // The parameters' error makes the variance uncertain too, which widens a band as under Student's t.
            const double unsure = doubt(at(expected, 0, 1, row, j), 2 * n * d, members, nudge) / (noise * noise);
            const double usual = far + (near - far) / ahead, miss = *at(y, row, j) - mean;
            const double reach = usual * std * (1 + (usual * usual + 1) * std::fmin(unsure, 1.0) / 8);
            const double results[] = {mean, std, mean - reach, mean + reach, miss / std, 0, 1, known ? factor : 0};
            for (Index k = 0; k < 8; ++k) *at(bands, k, row, j) = results[k];
            if (std::isnan(miss)) continue;

            // A value is also given the row's earlier ones, so the sum is the row's joint density.
            const double* const given = at(innovations, 0, 0, value++);
            if (known) {
                const double variance = factor * given[values] + doubt(given, 2 * values, members, nudge);
                const double square = *given * *given / variance, dof = volatility.dof;
                const double fall = dof < INFINITE ? (dof + 1) * std::log1p(square / (dof - 2)) : square;
                total += height - (fall + std::log(variance)) / 2;
                *at(bands, 5, row, j) = *given, *at(bands, 6, row, j) = variance;
                if (volatility.reaction > 0)
                    now = volatility.after(1 + (now - 1) * left, miss * miss / (base * noise + added));
            }
            if (lost || std::isnan(total)) total = -INFINITE;
            since = 0;
        }
    }
}

}  // namespace

void bind_bands(nb::module_& module) {
    bind(module, "follow_volatility", follow_volatility);
    bind(module, "make_bands", make_bands);
}

// The Kalman filter that each member runs on the states, its smoother, and paths: see state_space/kalman.py.
#include <optional>
#include <random>

#include "cubature.hpp"
#include "exact_step.hpp"
#include "module.hpp"

namespace {

constexpr Index MOST_STATES = 1024;
constexpr Index MOST_FORGOTTEN = 62;  // as a row's `forgets` has a bit for each
constexpr Index HIGHEST_ORDER = 5;

using std::optional;
// The `coefficients`, the noises' correlation and the `rate`.
using Matrices = std::tuple<Input<3>, optional<Input<2>>, double>;
// The drift, the noise, the `tolerance` and the `shortest` step.
using Formulas = std::tuple<Program, Program, double, double>;
// One of the two is given.
using Dynamics = std::tuple<optional<Matrices>, optional<Formulas>>;
// What each column measures and then its error, likewise.
using Sensors = std::tuple<optional<Input<3>>, optional<Program>>;
// For each row: the step before it, the inputs' course on the way, the states to forget there, the factor on each
// state's noise on the way, and what is added to each member's states on arrival.
using Way = std::tuple<Input<1>, Input<3>, Indices, optional<Input<2>>, optional<Input<3>>>;

class Mover {
  public:
    Mover(const Dynamics& dynamics, const Input<2>& theta, const Way& way, const Input<2>& fresh)
        : way_(way), fresh_(fresh) {
        const auto& [matrices, formulas] = dynamics;
        const auto& [dt, course, forgets, loudness, jumps] = way;
        const Index s = size(fresh, 1), members = size(theta), inputs = size(course, 1), order = size(course, 2);
        require(members > 0 && 0 < s && s <= MOST_STATES, "the number of members or of states is out of range");
        require(0 < order && order <= HIGHEST_ORDER, "the inputs' order is out of range");
        require_shape("theta", theta, {});
        require_shape("fresh", fresh, {2, s});
        require_shape("dt", dt, {});
        require_shape("course", course, {size(dt)});
        require_indices("forgets", forgets, size(dt), 0, Index{1} << std::min(s, MOST_FORGOTTEN));
        if (loudness) require_shape("loudness", *loudness, {size(dt), s});
        if (jumps) require_shape("jumps", *jumps, {members, size(dt), s});
        for (Index row = 0; row < size(dt); ++row)
            require(*at(dt, row) >= 0 && std::isfinite(*at(dt, row)), "a step is negative or not finite");
        if (matrices) {
            const auto& [coefficients, correlation, rate] = *matrices;
            require(0 <= rate && std::isfinite(rate), "a setting is out of range");
            require_shape("coefficients", coefficients, {members, s, s + inputs + 2});
            if (correlation) require_shape("correlation", *correlation, {s, s});
            exact_.emplace(packed(coefficients.data(), members, s * (s + inputs + 2)),
                           correlation ? correlation->data() : nullptr, s, inputs, order, rate);
        } else {
            require(formulas && !loudness, "there must be matrices, or else formulas and no loudness");
            const auto& [drift, noise, tolerance, shortest] = *formulas;
            require(tolerance > 0 && shortest >= 0, "a setting is out of range");
            cubature_.emplace(drift, noise, theta, s, inputs, tolerance, shortest);
        }
    }

    // Move to a row, and call `after` at the end of each step on the way.
    template <class After>
    void advance(Gaussians& x, Index row, double reach, bool even_noise, After after) {
        const auto& [steps, course, forgets, loudness, jumps] = way_;
        const Course inputs{at(course, row), size(course, 1), size(course, 2)};
        if (const double dt = *at(steps, row); dt > 0 && exact_)
            exact_->advance(x, dt, inputs, loudness ? at(*loudness, row) : nullptr), after();
        else if (dt > 0)
            cubature_->advance(x, dt, inputs, reach, even_noise, after);
        for (Index g = 0; jumps && g < x.packs; ++g)
            for (Index i = 0; i < x.s; ++i)
                x.mean(g)[i] += taken(at(*jumps, 0, row, i), jumps->stride(0), size(*jumps), g);
        for (Index i = 0, marks = *at(forgets, row); marks >> i; ++i)
            if (marks >> i & 1) forget(x, i);
    }

  private:
    void forget(Gaussians& x, Index i) const {
        const Index s = x.s;
        for (Index g = 0; g < x.packs; ++g) {
            for (Index j = 0; j < s; ++j) {
                x.cov(g)[i * s + j] = x.cov(g)[j * s + i] = filled(i == j ? *at(fresh_, 1, i) : 0);
                if (x.cross(g)) x.cross(g)[j * s + i] = filled(0);
            }
            x.mean(g)[i] = *at(fresh_, 0, i) * x.mean(g)[i];
        }
    }

    const Way& way_;
    const Input<2>& fresh_;
    std::optional<ExactStep> exact_;
    std::optional<CubatureStep> cubature_;
};

// What each pack expects of a column: its mean, its variance, and its covariance `(s,)` with the states.
class Measurer {
  public:
    Measurer(const Sensors& sensors, const Input<2>& theta, Index s, Index inputs, Index columns)
        : means(packs_for(size(theta))),
          variances(means.size()),
          crosses(means.size() * s),
          inputs_(inputs),
          columns_(columns),
          points_(packs_for(size(theta)), s),
          slopes_(s) {
        const auto& [coefficients, program] = sensors;
        if (coefficients) {
            require_shape("sensors", *coefficients, {size(theta), columns, s + inputs + 2});
            coefficients_ = packed(coefficients->data(), size(theta), columns * (s + inputs + 2));
        } else {
            require(program && formulas_.emplace(*program, s + inputs, theta, 2 * s).results() == 2 * columns,
                    "the sensors must have two results for each column");
        }
    }

    void expect(Gaussians& x, Index column, const double* u, double reach) {
        if (!formulas_) return expect_exactly(x, column, u);
        while (!expect_by_points(x, column, u, reach) && reach > LEAST_REACH) reach /= 2;
    }

    Packs means, variances, crosses;

  private:
    void expect_exactly(Gaussians& x, Index column, const double* u) {
        const Index s = x.s;
        for (Index g = 0; g < x.packs; ++g) {
            const Pack* const row = coefficients_.data() + (g * columns_ + column) * (s + inputs_ + 2);
            Pack mean = inner(row, x.mean(g), s) + row[s + inputs_];
            for (Index j = 0; j < inputs_; ++j) mean += u[j] * row[s + j];
            for (Index i = 0; i < s; ++i) crosses[g * s + i] = inner(x.cov(g) + i * s, row, s);
            const Pack& error = row[s + inputs_ + 1];
            means[g] = mean, variances[g] = not_negative(inner(row, &crosses[g * s], s)) + error * error;
        }
    }

    // Return whether all points were in the formulas' domain.
    bool expect_by_points(Gaussians& x, Index column, const double* u, double reach) {
        const Index s = x.s;
        points_.draw(x, reach);
        std::copy(points_.values.begin(), points_.values.end(), formulas_->variable(0));
        for (Index j = 0; j < inputs_; ++j) std::fill_n(formulas_->variable(s + j), x.packs * 2 * s, filled(u[j]));
        formulas_->run();
        bool lost = false;
        for (Index g = 0; g < x.packs; ++g) {
            const Pack *const values = formulas_->result(column) + g * 2 * s, mean = points_.mean(values);
            const Pack error = points_.mean_square(formulas_->result(columns_ + column) + g * 2 * s);
            means[g] = mean, variances[g] = points_.covariance(values, mean, values, mean) + error;
            points_.slopes(slopes_.data(), values);
            for (Index i = 0; i < s; ++i) crosses[g * s + i] = inner(points_.root(g) + i * s, slopes_.data(), s);
            lost |= is_lost(x.mean(g)[0], variances[g]);
        }
        return !lost;
    }

    Index inputs_, columns_;
    Packs coefficients_;
    std::optional<Interpreter> formulas_;
    Points points_;
    Packs slopes_;
};

Gaussians gaussians_of(const Output<2>& mean, const Output<3>& cov, Index members, Index s) {
    require_shape("mean", mean, {members, s});
    require_shape("cov", cov, {members, s, s});
    return {packs_for(members), s, packed(mean.data(), members, s), packed(cov.data(), members, s * s), {}};
}

// Write G, V and a, for which the states of the row before, given those of this one x, are N(Gx + a, V).
void put_backward(const Output<4>& backward, Index row, Gaussians& before, Gaussians& x, Packs& scratch) {
    const Index s = x.s, members = size(backward), stride = backward.stride(0);
    Pack *const root = scratch.data(), *const explained = root + s * s;
    for (Index g = 0; g < x.packs; ++g) {
        Pack* const gain = x.cross(g);
        cholesky(root, x.cov(g), s);
        divide_by_transposed(gain, root, s);
        product_transposed(explained, gain, gain, s);
        divide_by(gain, root, s);
        for (Index i = 0; i < s; ++i) {
            for (Index j = 0; j < s; ++j) {
                put(at(backward, 0, row, i, j), stride, members, g, gain[i * s + j]);
                put(at(backward, 0, row, s + i, j), stride, members, g,
                    before.cov(g)[i * s + j] - explained[i * s + j]);
            }
            put(at(backward, 0, row, 2 * s, i), stride, members, g,
                before.mean(g)[i] - inner(gain + i * s, x.mean(g), s));
        }
    }
}

void put_states(const Output<4>& states, Index row, Gaussians& x) {
    const Index s = x.s, members = size(states), stride = states.stride(0);
    for (Index g = 0; g < x.packs; ++g) {
        for (Index i = 0; i < s; ++i) put(at(states, 0, row, 0, i), stride, members, g, x.mean(g)[i]);
        for (Index i = 0; i < s * s; ++i) put(at(states, 0, row, 1) + i, stride, members, g, x.cov(g)[i]);
    }
}

using Outputs =
    std::tuple<Output<3>, optional<Output<4>>, optional<Output<4>>, optional<Output<4>>, optional<Output<3>>>;

void filter_states(const Dynamics& dynamics, const Sensors& sensors, const Input<2>& theta, const Way& way,
                   const Input<2>& fresh, const std::tuple<Input<2>, Input<2>, Input<2>, Input<1>>& rows,
                   const std::tuple<Output<2>, Output<3>>& state, const Outputs& outputs) {
    const auto& [y, variances, u, reaches] = rows;
    const auto& [innovations, expected, backward, states, draws] = outputs;
    const Index members = size(theta), s = size(fresh, 1), n = size(std::get<0>(way)), d = size(y, 1);
    require_shape("y", y, {n});
    require_shape("variances", variances, {n, d});
    require_shape("u", u, {n, size(std::get<1>(way), 1)});
    require_shape("reaches", reaches, {n});
    const Index values = std::count_if(y.data(), y.data() + n * d, [](double value) { return value == value; });
    require_shape("innovations", innovations, {members, 2, values});
    if (expected) require_shape("expected", *expected, {members, 2, n, d});
    if (backward) require_shape("backward", *backward, {members, n, 2 * s + 1, s});
    if (states) require_shape("states", *states, {members, n, s + 1, s});
    if (draws) require_shape("draws", *draws, {members, n, d});
    Mover mover(dynamics, theta, way, fresh);
    Measurer measurer(sensors, theta, s, size(u, 1), d);
    Gaussians x = gaussians_of(std::get<0>(state), std::get<1>(state), members, s), before{};
    Packs scratch(2 * s * s);

    for (Index row = 0, value = 0; row < n; ++row) {
        if (backward) x.crosses = x.covs, before = x;
        mover.advance(x, row, *at(reaches, row), false, [] {});
        if (backward) put_backward(*backward, row, before, x, scratch);
        for (Index column = 0; column < d && expected; ++column) {
            measurer.expect(x, column, at(u, row), *at(reaches, row));
            for (Index g = 0; g < x.packs; ++g) {
                const Pack variance = measurer.variances[g] + filled(*at(variances, row, column));
                put(at(*expected, 0, 0, row, column), 2 * n * d, members, g, measurer.means[g]);
                put(at(*expected, 0, 1, row, column), 2 * n * d, members, g, variance);
            }
        }
        // The sensors' errors are independent, so a row's values can be taken one after the other.
        for (Index column = 0; column < d; ++column) {
            const bool given = !std::isnan(*at(y, row, column));
            if (!given && !draws) continue;
            measurer.expect(x, column, at(u, row), *at(reaches, row));
            for (Index g = 0; g < x.packs; ++g) {
                const Pack variance = measurer.variances[g] + filled(*at(variances, row, column));
                Pack miss = filled(*at(y, row, column)) - measurer.means[g];
                if (!given) {
                    miss = square_root(variance) * taken(at(*draws, 0, row, column), n * d, members, g);
                    put(at(*draws, 0, row, column), n * d, members, g, measurer.means[g] + miss);
                }
                const Pack weight = reciprocal_or_zero(variance), *const cross = &measurer.crosses[g * s];
                for (Index i = 0; i < s; ++i) {
                    const Pack gain = weight * cross[i];
                    x.mean(g)[i] += gain * miss;
                    for (Index j = 0; j <= i; ++j)
                        x.cov(g)[j * s + i] = x.cov(g)[i * s + j] = x.cov(g)[i * s + j] - gain * cross[j];
                }
                if (!given) continue;
                put(at(innovations, 0, 0, value), 2 * values, members, g, miss);
                put(at(innovations, 0, 1, value), 2 * values, members, g, variance);
            }
            value += given;
        }
        if (states) put_states(*states, row, x);
    }
    unpack(std::get<0>(state).data(), members, s, x.means);
    unpack(std::get<1>(state).data(), members, s * s, x.covs);
}

void smooth_states(const Input<4>& backward, const Output<2>& mean, const Output<3>& cov, const Output<4>& smoothed) {
    const Index members = size(backward), n = size(backward, 1), s = size(backward, 3), each = (2 * s + 1) * s;
    require(members > 0, "there are no members");
    require_shape("backward", backward, {members, n, 2 * s + 1, s});
    require_shape("smoothed", smoothed, {members, 2, n, s});
    Gaussians x = gaussians_of(mean, cov, members, s);
    const Packs all = packed(backward.data(), members, n * each);
    Packs scratch(s * s);
    for (Index g = 0; g < x.packs; ++g)
        for (Index row = n - 1; row >= 0; --row) {
            const Pack *const gain = all.data() + (g * n + row) * each, *const shift = gain + 2 * s * s;
            for (Index i = 0; i < s; ++i) {
                put(at(smoothed, 0, 0, row, i), 2 * n * s, members, g, x.mean(g)[i]);
                put(at(smoothed, 0, 1, row, i), 2 * n * s, members, g, not_negative(x.cov(g)[i * s + i]));
                scratch[i] = inner(gain + i * s, x.mean(g), s) + shift[i];
            }
            std::copy_n(scratch.data(), s, x.mean(g));
            transform(x.cov(g), gain, gain + s * s, s, scratch.data());
        }
    unpack(mean.data(), members, s, x.means);
    unpack(cov.data(), members, s * s, x.covs);
}

// Each step starts from a point, and ends in a draw from the Gaussian that it leads to.
void draw_states(const Dynamics& dynamics, const Input<2>& theta, const Way& way, const Input<2>& fresh,
                 const Input<1>& start, Index seed, const Output<2>& states) {
    const Index s = size(fresh, 1), n = size(std::get<0>(way));
    require_shape("theta", theta, {1});
    require_shape("start", start, {s});
    require_shape("states", states, {n, s});
    Mover mover(dynamics, theta, way, fresh);
    Gaussians x{1, s, packed(start.data(), 1, s), Packs(s * s, filled(0)), {}};
    Packs root(s * s);
    std::mt19937_64 bits(
        static_cast<std::uint64_t>(seed));  // unlike the library's distributions, it is the same everywhere
    const auto uniform = [&] { return (double(bits() >> 11) + 0.5) * 0x1p-53; };
    const auto draw = [&] {
        cholesky(root.data(), x.cov(0), s);
        for (Index j = 0; j < s; ++j) {
            const double radius = std::sqrt(-2 * std::log(uniform()));
            const double normal = radius * std::cos(6.283185307179586 * uniform());
            for (Index i = j; i < s; ++i) x.mean(0)[i] += normal * root[i * s + j];
        }
        std::fill(x.covs.begin(), x.covs.end(), filled(0));
    };
    for (Index row = 0; row < n; ++row) {
        mover.advance(x, row, 1, true, draw);
        for (Index i = 0; i < s; ++i) *at(states, row, i) = x.mean(0)[i][0];
    }
}

}  // namespace

void bind_kalman(nb::module_& module) {
    bind(module, "filter_states", filter_states);
    bind(module, "smooth_states", smooth_states);
    bind(module, "draw_states", draw_states);
}

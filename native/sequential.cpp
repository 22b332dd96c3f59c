// Steps of which each depends on the last. Each has its definition in torch, which carries gradients: see
// updates/particle_steps.py, updates/gradient_steps.py and numerics/recurrence.py.
#include <algorithm>
#include <vector>

#include "module.hpp"

namespace {

// For each window the whitened instrument U and regressor V, (d, p), the response y and the direct score.
struct Windows {
    Input<4> instrument, regressor;
    Input<3> response, direct;

    Index count() const { return size(instrument, 1); }
    Index dim() const { return size(instrument, 2); }
};

using WindowFields = std::tuple<Input<4>, Input<4>, Input<3>, Input<3>>;

Windows checked_windows(const WindowFields& fields, Index batch, Index p) {
    const auto windows = from_fields<Windows>(fields);
    require(p > 0 && windows.dim() > 0, "there must be parameters and coordinates");
    require_shape("instrument", windows.instrument, {batch, ANY, ANY, p});
    require_shape("regressor", windows.regressor, {batch, windows.count(), windows.dim(), p});
    require_shape("response", windows.response, {batch, windows.count(), windows.dim()});
    require_shape("direct", windows.direct, {batch, windows.count(), p});
    return windows;
}

struct Matrix {
    Index rows, columns;
    std::vector<double> values;

    Matrix(Index height, Index width) : rows(height), columns(width), values(height * width) {}
    double* operator[](Index row) { return values.data() + row * columns; }
};

// Replace `right` by matrix⁻¹ right. No pivoting is needed for the identity plus a nearly positive matrix.
void solve_in_place(Matrix& matrix, Matrix& right) {
    for (Index k = 0; k < matrix.rows; ++k) {
        const double pivot = 1 / matrix[k][k];
        for (Index j = k + 1; j < matrix.columns; ++j) matrix[k][j] *= pivot;
        for (Index j = 0; j < right.columns; ++j) right[k][j] *= pivot;
        for (Index i = 0; i < matrix.rows; ++i) {
            if (i == k) continue;
            add_scaled(matrix[i] + k + 1, -matrix[i][k], matrix[k] + k + 1, matrix.columns - k - 1);
            add_scaled(right[i], -matrix[i][k], right[k], right.columns);
        }
    }
}

// θᵢ ← θᵢ + K·Iᵢ + P·direct, with K = PUᵀ(I + VPUᵀ)⁻¹ = (I + PUᵀV)⁻¹PUᵀ. The smaller of the two is solved.
void move_members(Index first, Index last, const Output<3>& members, const WindowFields& fields,
                  const Input<3>& noise) {
    const Index p = size(members, 1), m = size(members, 2);
    const Windows windows = checked_windows(fields, size(members), p);
    const Index dim = windows.dim();
    const bool noisy = noise.size() > 0, by_parameters = p <= dim;
    require_streams(first, last, size(members));
    require(m > 1, "there must be two members or more");
    require_shape("members", members, {});
    if (noisy) require_shape("noise", noise, {windows.count(), m, dim});

    Matrix anomalies(p, m), innovations(dim, m), system(std::min(p, dim), std::min(p, dim));
    Matrix gain(std::min(p, dim), std::max(p, dim));  // K or its transpose, whichever is wide
    const auto gain_at = [&](Index j, Index a) -> double& { return by_parameters ? gain[j][a] : gain[a][j]; };
    std::vector<double> mean(p), push(p), projected(m);
    const auto project = [&](const double* direction) {
        std::fill(projected.begin(), projected.end(), 0.0);
        for (Index j = 0; j < p; ++j) add_scaled(projected.data(), direction[j] / double(m - 1), anomalies[j], m);
    };
    for (Index b = first; b < last; ++b)
        for (Index n = 0; n < windows.count(); ++n) {
            const double* const regressor = at(windows.regressor, b, n);
            for (Index j = 0; j < p; ++j) {
                const double *const theta = at(members, b, j), centre = mean[j] = sum(theta, m) / double(m);
                for (Index i = 0; i < m; ++i) anomalies[j][i] = theta[i] - centre;
            }
            project(at(windows.direct, b, n));
            for (Index j = 0; j < p; ++j) push[j] = dot(anomalies[j], projected.data(), m);
            for (Index a = 0; a < dim; ++a) {
                project(at(windows.instrument, b, n, a));
                for (Index j = 0; j < p; ++j) gain_at(j, a) = dot(anomalies[j], projected.data(), m);
            }
            for (Index i = 0; i < system.rows; ++i)
                for (Index j = 0; j < system.rows; ++j) {
                    system[i][j] = i == j;
                    for (Index k = 0; k < gain.columns; ++k)
                        system[i][j] += gain[i][k] * regressor[by_parameters ? k * p + j : j * p + k];
                }
            solve_in_place(system, gain);

            // Iᵢ = y − ½V(θᵢ + θ̄), or with noise y − Vθᵢ − ΔWᵢ.
            for (Index a = 0; a < dim; ++a) {
                const double* const slopes = regressor + a * p;
                std::fill_n(innovations[a], m, *at(windows.response, b, n, a) - dot(slopes, mean.data(), p));
                for (Index j = 0; j < p; ++j)
                    add_scaled(innovations[a], -slopes[j] * (noisy ? 1 : 0.5), anomalies[j], m);
                for (Index i = 0; noisy && i < m; ++i) innovations[a][i] -= at(noise, n)[i * dim + a];
            }
            for (Index j = 0; j < p; ++j) {
                double* const theta = at(members, b, j);
                for (Index i = 0; i < m; ++i) theta[i] += push[j];
                for (Index a = 0; a < dim; ++a) add_scaled(theta, gain_at(j, a), innovations[a], m);
            }
        }
}

// θ ← θ + α(Uᵀ(y − Vθ) + direct), and C ← ACAᵀ + Δt·αUᵀUα with A = I − αUᵀV.
void descend(Index first, Index last, const Output<2>& means, const Output<3>& covs, const Input<3>& rates,
             const WindowFields& fields, const Input<1>& durations) {
    const Index batch = size(means), p = size(means, 1);
    const Windows windows = checked_windows(fields, batch, p);
    const Index dim = windows.dim();
    require_streams(first, last, batch);
    require_shape("mean", means, {});
    require_shape("cov", covs, {batch, p, p});
    require_shape("rates", rates, {batch, windows.count(), p});
    require_shape("durations", durations, {windows.count()});

    Matrix gain(dim, p);
    std::vector<double> errors(dim);
    for (Index b = first; b < last; ++b)
        for (Index n = 0; n < windows.count(); ++n) {
            const double *const rate = at(rates, b, n), *const regressor = at(windows.regressor, b, n);
            const double *const instrument = at(windows.instrument, b, n), *const direct = at(windows.direct, b, n);
            double *const mean = at(means, b), *const cov = at(covs, b);
            const auto correct = [&](double* vector, const double* response) {  // v ← v + αUᵀ(response − Vv)
                for (Index a = 0; a < dim; ++a)
                    errors[a] = (response ? response[a] : 0) - dot(regressor + a * p, vector, p);
                for (Index a = 0; a < dim; ++a) add_scaled(vector, errors[a], gain[a], p);
            };
            for (Index a = 0; a < dim; ++a)
                for (Index j = 0; j < p; ++j) gain[a][j] = rate[j] * instrument[a * p + j];
            correct(mean, at(windows.response, b, n));
            for (Index j = 0; j < p; ++j) mean[j] += rate[j] * direct[j];
            for (int side = 0; side < 2; ++side) {  // apply A to each row, then transpose
                for (Index i = 0; i < p; ++i) correct(cov + i * p, nullptr);
                for (Index i = 0; i < p; ++i)
                    for (Index j = 0; j < i; ++j) std::swap(cov[i * p + j], cov[j * p + i]);
            }
            for (Index a = 0; a < dim; ++a)
                for (Index i = 0; i < p; ++i) add_scaled(cov + i * p, *at(durations, n) * gain[a][i], gain[a], p);
        }
}

// zₙ₊₁ = aₙzₙ + uₙ, in place of z₀ and the u.
void recur(Index first, Index last, const Input<1>& decay, const Output<3>& values) {
    const Index dim = size(values, 2);
    require_streams(first, last, size(values));
    require_shape("decay", decay, {});
    require_shape("values", values, {ANY, size(decay) + 1});
    for (Index b = first; b < last; ++b) {
        double* z = at(values, b);
        for (Index n = 0; n < size(decay); ++n, z += dim) add_scaled(z + dim, decay.data()[n], z, dim);
    }
}

}  // namespace

void bind_sequential(nb::module_& module) {
    bind(module, "move_members", move_members);
    bind(module, "descend", descend);
    bind(module, "recur", recur);
}

// Gaussians through formulas that are not linear, by 2s points for s states (Arasaratnam and Haykin 2009).
#pragma once

#include "formulas.hpp"

// Each Gaussian's points, `(s, packs, 2s)`: its mean, plus and minus √s times each column of its covariance's root.
// A `reach` below 1 draws them in, which linearises the formulas about the mean.
class Points {
  public:
    Points(Index packs, Index s) : values(s * packs * 2 * s), s_(s), width_(packs * 2 * s), roots_(packs * s * s) {}

    void draw(Gaussians& x, double reach) {
        const Index s = s_;
        radius_ = reach * std::sqrt(double(s));
        for (Index g = 0; g < x.packs; ++g) {
            cholesky(root(g), x.cov(g), s);
            for (Index i = 0; i < s; ++i)
                for (Index j = 0; j < s; ++j) {
                    const Pack offset = radius_ * root(g)[i * s + j];
                    of(i, g)[2 * j] = x.mean(g)[i] + offset, of(i, g)[2 * j + 1] = x.mean(g)[i] - offset;
                }
        }
    }

    Pack* of(Index state, Index pack) { return values.data() + state * width_ + pack * 2 * s_; }
    Pack* root(Index pack) { return roots_.data() + pack * s_ * s_; }

    // What follows takes the values that a formula has at one pack's points.
    Pack mean(const Pack* at) const {
        Pack total = filled(0);
        for (Index k = 1; k < 2 * s_; ++k) total += at[k] - at[0];
        return at[0] + (0.5 / double(s_)) * total;
    }
    Pack mean_square(const Pack* at) const { return (0.5 / double(s_)) * inner(at, at, 2 * s_); }
    Pack covariance(const Pack* a, const Pack& mean_a, const Pack* b, const Pack& mean_b) const {
        Pack total = filled(0);
        for (Index k = 0; k < 2 * s_; ++k) total += (a[k] - mean_a) * (b[k] - mean_b);
        return (0.5 / (radius_ * radius_)) * total;
    }
    // The slope along each column of the root.
    void slopes(Pack* target, const Pack* at) const {
        for (Index j = 0; j < s_; ++j) target[j] = (0.5 / radius_) * (at[2 * j] - at[2 * j + 1]);
    }

    Packs values;

  private:
    Index s_, width_;
    double radius_ = 1;
    Packs roots_;
};

constexpr double LEAST_REACH = 1e-3;

// Whether a member that was still finite has lost that.
inline bool is_lost(const Pack& before, const Pack& after) {
    bool lost = false;
    for (Index l = 0; l < PACK; ++l) lost |= std::isfinite(before[l]) && !std::isfinite(after[l]);
    return lost;
}

// Runge-Kutta steps for the points, in pairs. The noise is added before, between and after them with Simpson's
// weights, which keeps the covariance positive and is of fourth order for a linear drift. All members share their
// steps, so that differences between them are smooth.
class CubatureStep {
  public:
    // A step's third difference may be `tolerance` times its move plus the state's deviation, unless that would
    // take a pair of steps below the `shortest`.
    CubatureStep(const Program& drift, const Program& noise, const Input<2>& theta, Index s, Index inputs,
                 double tolerance, double shortest)
        : s_(s),
          width_(packs_for(size(theta)) * 2 * s),
          tolerance_(tolerance),
          shortest_(shortest),
          drift_(drift, s + inputs, theta, 2 * s),
          noise_(noise, s + inputs, theta, 2 * s),
          points_(packs_for(size(theta)), s),
          move_(s * width_),
          bend_(s * width_),
          twist_(s * width_),
          slope_(s * width_),
          scratch_(2 * s * s) {
        require(drift_.results() == s && noise_.results() == s, "drift and noise must have a result for each state");
    }

    // `after` is called after each pair of steps. With `even_noise`, a pair is also kept so short that the noise
    // hardly changes, as a path that is drawn from it needs.
    template <class After>
    void advance(Gaussians& x, double dt, const Course& inputs, double reach, bool even_noise, After after) {
        const double least = std::max(shortest_, dt / MOST_PAIRS);
        for (double done = 0, h = dt; done < dt;) {
            const double pairs = std::ceil((dt - done) / std::max(h, least) - 1e-9);
            h = (dt - done) / std::max(pairs, 1.0);
            before_ = x;
            error_ = unevenness_ = 0;
            if (!noise_.is_constant()) points_.draw(x, reach);
            add_noise(x, h / 6, inputs, done);
            for (Index half = 0; half < 2; ++half) {
                points_.draw(x, reach);
                step(x, h / 2, inputs, done + double(half) * h / 2);
                collect(x);
                add_noise(x, half ? h / 6 : 4 * h / 6, inputs, done + double(half + 1) * h / 2);
            }
            bool lost = false;
            for (Index g = 0; g < x.packs; ++g) lost |= is_lost(total(before_, g), total(x, g));
            const double error = std::max(error_, even_noise ? unevenness_ * unevenness_ : 0);
            if ((lost && reach > LEAST_REACH) || (error > 1 && h > 1.001 * least)) {
                x = before_;
                reach /= lost ? 2 : 1;
            } else {
                done = pairs > 1 ? done + h : dt;
                after();
            }
            h *= lost ? 0.25 : std::clamp(0.85 / std::sqrt(error), 0.1, 4.0);
        }
    }

  private:
    static constexpr double MOST_PAIRS = 1e5;  // between two rows
    static constexpr double UNEVEN = 0.1;      // the share by which the noise's variance may differ between points

    Pack total(Gaussians& x, Index pack) const {
        Pack all = filled(0);
        for (Index i = 0; i < s_; ++i) all += x.mean(pack)[i] + x.cov(pack)[i * s_ + i];
        return all;
    }

    void set_inputs(Interpreter& formulas, const Course& inputs, double time) const {
        for (Index j = 0; j < inputs.count; ++j)
            std::fill_n(formulas.variable(s_ + j), width_, filled(inputs.at(j, time)));
    }

    void add_noise(Gaussians& x, double weight, const Course& inputs, double time) {
        if (!noise_.is_constant()) {
            std::copy(points_.values.begin(), points_.values.end(), noise_.variable(0));
            set_inputs(noise_, inputs, time);
            noise_.run();
        }
        for (Index g = 0; g < x.packs; ++g)
            for (Index i = 0; i < s_; ++i) {
                const Pack* const at = noise_.result(i) + g * 2 * s_;
                const Pack variance = noise_.is_constant() ? *at * *at : points_.mean_square(at);
                x.cov(g)[i * s_ + i] += weight * variance;
                for (Index k = 0; k < 2 * s_ && !noise_.is_constant() && variance[0] > 0; ++k) {
                    const double share = at[k][0] * at[k][0] / variance[0];
                    unevenness_ = std::max(unevenness_, std::abs(share - 1) / (UNEVEN * std::sqrt(double(s_))));
                }
            }
    }

    void step(Gaussians& x, double h, const Course& inputs, double time) {
        constexpr double NODES[] = {0, 0.5, 0.5, 1}, WEIGHTS[] = {1 / 6.0, 1 / 3.0, 1 / 3.0, 1 / 6.0};
        // Two third differences: the first also sees a course in time, but alone it is 0 for one length of step.
        constexpr double BEND[] = {1, -1, -1, 1}, TWIST[] = {0, -1, 1, 0};
        Pack *const points = points_.values.data(), *const at = drift_.variable(0);
        std::copy_n(points, s_ * width_, at);
        for (Index stage = 0; stage < 4; ++stage) {
            if (stage != 2) set_inputs(drift_, inputs, time + NODES[stage] * h);
            drift_.run();
            // A state's drift may be another state's register, so all are read before any is written.
            for (Index i = 0; i < s_; ++i) std::copy_n(drift_.result(i), width_, slope_.data() + i * width_);
            const double onward = stage < 3 ? NODES[stage + 1] * h : 0;
            for (Index k = 0; k < s_ * width_; ++k) {
                const Pack slope = slope_[k];
                move_[k] = (stage ? move_[k] : filled(0)) + (WEIGHTS[stage] * h) * slope;
                bend_[k] = (stage ? bend_[k] : filled(0)) + (BEND[stage] * h) * slope;
                twist_[k] = (stage ? twist_[k] : filled(0)) + (TWIST[stage] * h) * slope;
                at[k] = points[k] + onward * slope;
            }
        }
        Pack worst = filled(0);
        for (Index i = 0; i < s_; ++i)
            for (Index g = 0; g < x.packs; ++g) {
                Pack bend = filled(0), move = filled(0);
                for (Index k = i * width_ + g * 2 * s_, end = k + 2 * s_; k < end; ++k) {
                    bend += larger(twist_[k] * twist_[k], bend_[k] * bend_[k]);
                    move += move_[k] * move_[k] + (h * h) * slope_[k] * slope_[k];
                    points[k] += move_[k];
                }
                const Pack &mean = x.mean(g)[i], variance = x.cov(g)[i * s_ + i] + 1e-16 * mean * mean;
                const Pack share = bend * reciprocal_or_zero(move + double(2 * s_) * variance);
                worst = larger(share, worst);
            }
        error_ = std::max(error_, std::sqrt(*std::max_element(&worst[0], &worst[0] + PACK)) / tolerance_);
    }

    void collect(Gaussians& x) {
        const Index s = s_;
        for (Index g = 0; g < x.packs; ++g) {
            Pack *const mean = x.mean(g), *const cov = x.cov(g);
            for (Index i = 0; i < s; ++i) {
                mean[i] = points_.mean(points_.of(i, g));
                for (Index j = 0; j <= i; ++j)
                    cov[j * s + i] = cov[i * s + j] =
                        points_.covariance(points_.of(i, g), mean[i], points_.of(j, g), mean[j]);
            }
            if (Pack* const cross = x.cross(g)) {
                Pack *const slopes = scratch_.data(), *const whitened = slopes + s * s;
                for (Index i = 0; i < s; ++i) points_.slopes(slopes + i * s, points_.of(i, g));
                std::copy_n(cross, s * s, whitened);
                divide_by_transposed(whitened, points_.root(g), s);
                product_transposed(cross, whitened, slopes, s);
            }
        }
    }

    Index s_, width_;
    double tolerance_, shortest_, error_ = 0, unevenness_ = 0;
    Interpreter drift_, noise_;
    Points points_;
    Packs move_, bend_, twist_, slope_, scratch_;
    Gaussians before_{};
};

// The exact step of dx = (Ax + Bu + c) dt + g dW, for inputs that are polynomials in time.
#pragma once

#include "packs.hpp"

class ExactStep {
  public:
    // Each member's `coefficients` are `(s, s + inputs + 2)`: A, B, c and g. No eigenvalue of |A| exceeds `rate`.
    // The noises are independent, unless they have a `correlation` `(s, s)`.
    ExactStep(Packs coefficients, const double* correlation, Index s, Index inputs, Index order, double rate)
        : s_(s),
          columns_(inputs + 1),
          order_(order),
          size_(2 * s * s + order * s * columns_),
          rate_(rate),
          correlation_(correlation),
          coefficients_(std::move(coefficients)),
          scratch_(4 * s * s + 2 * s * columns_) {}

    // A `loudness` `(s,)` multiplies the noise that each state gains.
    void advance(Gaussians& x, double dt, const Course& inputs, const double* loudness) {
        const Index s = s_;
        const Pack* const all = matrices(dt, x.packs);
        Pack* const scratch = scratch_.data();
        for (Index g = 0; g < x.packs; ++g) {
            const Pack *const phi = all + g * size_, *const noise = phi + s * s, *const gains = noise + s * s;
            for (Index i = 0; i < s; ++i) {
                Pack moved = inner(phi + i * s, x.mean(g), s) + gains[i * columns_ + inputs.count];
                for (Index k = 0; k < order_; ++k)
                    for (Index j = 0; j < inputs.count; ++j)
                        moved += inputs.coefficients[j * order_ + k] * gains[(k * s + i) * columns_ + j];
                scratch[i] = moved;
            }
            for (Index i = 0; i < s; ++i) x.mean(g)[i] = scratch[i];
            Pack* const louder = scratch + s * s;
            for (Index i = 0; loudness && i < s * s; ++i) louder[i] = (loudness[i / s] * loudness[i % s]) * noise[i];
            transform(x.cov(g), phi, loudness ? louder : noise, s, scratch);
            if (Pack* const cross = x.cross(g)) {
                product_transposed(scratch, cross, phi, s);
                std::copy_n(scratch, s * s, cross);
            }
        }
    }

  private:
    static constexpr Index KEPT = 8;       // lengths of step whose matrices are kept
    static constexpr double SAME = 1e-10;  // steps that differ by this share differ by the rounding of their stamps

    const Pack* matrices(double dt, Index packs) {
        for (Index k = 0; k < std::min(made_, KEPT); ++k)
            if (std::abs(lengths_[k] - dt) <= SAME * dt) return kept_[k].data();
        const Index k = made_++ % KEPT;
        lengths_[k] = dt;
        kept_[k].assign(packs * size_, filled(0));
        for (Index g = 0; g < packs; ++g)
            make(kept_[k].data() + g * size_, coefficients_.data() + g * s_ * (s_ + columns_ + 1), dt);
        return kept_[k].data();
    }

    // Φ = exp(A dt), Q = ∫ Φggᵀ Φᵀ and Γₖ = ∫ Φ(dt − τ) τᵏ dτ [B c]: series for a short step, which is then doubled.
    // Φ is held as Φ − I meanwhile, so that slow states keep their digits beside fast ones.
    void make(Pack* phi, const Pack* own, double dt) {
        const Index s = s_, square = s * s, wide = s * columns_, stride = s + columns_ + 1;
        Pack *const noise = phi + square, *const gains = noise + square;
        Pack *const a = scratch_.data(), *const power = a + square, *const spread = power + square;
        Pack *const pushed = spread + square, *const next = pushed + wide;
        const int doublings = static_cast<int>(std::clamp(std::ceil(std::log2(4 * rate_ * dt)), 0.0, 200.0));
        double h = std::ldexp(dt, -doublings);
        Index terms = std::min<Index>(2 * s - 1, 9);  // the noise reaches the end of a chain of states only so late
        for (double left = 1, n = 1; left > 1e-14 && n < 16; ++n, ++terms) left *= 2 * rate_ * h / n;

        for (Index i = 0; i < s; ++i) {
            const Pack* const row = own + i * stride;
            for (Index j = 0; j < s; ++j) {
                a[i * s + j] = h * row[j];
                power[i * s + j] = filled(i == j);
                const double shared = correlation_ ? correlation_[i * s + j] : i == j;
                spread[i * s + j] = shared ? (shared * h) * row[stride - 1] * own[(j + 1) * stride - 1] : filled(0);
            }
            std::copy_n(row + s, columns_, pushed + i * columns_);
        }
        for (Index n = 0; n < terms; ++n) {
            const double share = 1 / double(n + 1), later = 1 / double(n + 2);
            double weight = h * share;
            for (Index k = 0; k < order_; ++k, weight *= h * double(k) / double(n + k + 1))
                for (Index i = 0; i < wide; ++i) gains[k * wide + i] += weight * pushed[i];
            product(next, a, pushed, s, columns_);
            for (Index i = 0; i < wide; ++i) pushed[i] = share * next[i];
            product(next, a, power, s, s);
            for (Index i = 0; i < square; ++i) phi[i] += power[i] = share * next[i], noise[i] += spread[i];
            product(next, a, spread, s, s);
            for (Index i = 0; i < s; ++i)
                for (Index j = 0; j < s; ++j) spread[i * s + j] = later * (next[i * s + j] + next[j * s + i]);
        }
        for (int round = 0; round < doublings; ++round, h *= 2) {
            std::copy_n(phi, square, a);
            for (Index i = 0; i < s; ++i) a[i * s + i] += filled(1);
            transform(noise, a, noise, s, next);
            for (Index k = order_ - 1; k >= 0; --k) {
                product(next, a, gains + k * wide, s, columns_);
                double weight = 1;  // of Γⱼ in the second half: the binomial coefficient times hᵏ⁻ʲ
                for (Index j = k; j >= 0; weight *= h * double(j) / double(k - j + 1), --j)
                    for (Index i = 0; i < wide; ++i) next[i] += weight * gains[j * wide + i];
                std::copy_n(next, wide, gains + k * wide);
            }
            product(next, phi, phi, s, s);
            for (Index i = 0; i < square; ++i) phi[i] = 2 * phi[i] + next[i];
        }
        for (Index i = 0; i < s; ++i) phi[i * s + i] += filled(1);
    }

    Index s_, columns_, order_, size_;
    double rate_;
    const double* correlation_;
    Packs coefficients_, scratch_, kept_[KEPT];
    double lengths_[KEPT] = {};
    Index made_ = 0;
};

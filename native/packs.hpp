// Eight members side by side, so that the compiler vectorises the algebra of small matrices across them.
#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <vector>

#include "vectors.hpp"

constexpr Index PACK = 8;

// As many values as one of the processor's registers holds. Left to itself, the compiler copies a pack in pieces
// of another size than it computes with, which makes the filter three times slower.
#if defined(__GNUC__) && defined(__AVX__)
using Register = double __attribute__((vector_size(32), may_alias));
#elif defined(__GNUC__)
using Register = double __attribute__((vector_size(16), may_alias));
#else
using Register = double;
#endif
constexpr Index REGISTERS = PACK * sizeof(double) / sizeof(Register);

struct Pack {
    Register part[REGISTERS];

    Pack() = default;
    Pack(const Pack& other) { *this = other; }
    Pack& operator=(const Pack& other) {
        for (Index r = 0; r < REGISTERS; ++r) part[r] = other.part[r];
        return *this;
    }
    double& operator[](Index lane) { return reinterpret_cast<double*>(part)[lane]; }
    double operator[](Index lane) const { return reinterpret_cast<const double*>(part)[lane]; }
};
using Packs = std::vector<Pack>;

// The `function` of the registers of some packs.
template <class Function, class... Operands>
inline Pack each(Function function, const Operands&... operands) {
    Pack result;
    for (Index r = 0; r < REGISTERS; ++r) result.part[r] = function(operands.part[r]...);
    return result;
}

inline Pack filled(double value) {
    return each([=] { return value - Register{}; });
}
inline Pack operator+(const Pack& a, const Pack& b) { return each(std::plus(), a, b); }
inline Pack operator-(const Pack& a, const Pack& b) { return each(std::minus(), a, b); }
inline Pack operator*(const Pack& a, const Pack& b) { return each(std::multiplies(), a, b); }
inline Pack operator*(double a, const Pack& b) { return filled(a) * b; }
inline void operator+=(Pack& a, const Pack& b) { a = a + b; }
inline void operator-=(Pack& a, const Pack& b) { a = a - b; }

// 0 where `a` is at most `limit`. NaN stays NaN.
inline Pack zero_up_to(const Pack& a, const Pack& limit) {
    return each([](auto x, auto y) { return x <= y ? Register{} : x; }, a, limit);
}
// Rounding can leave a variance just below 0.
inline Pack not_negative(const Pack& a) { return zero_up_to(a, filled(0)); }
// NaN in `a` gives `b`.
inline Pack larger(const Pack& a, const Pack& b) {
    return each([](auto x, auto y) { return x > y ? x : y; }, a, b);
}
inline Pack reciprocal_or_zero(const Pack& a) {
    return each([](auto x) { return x == Register{} ? x : 1.0 / x; }, a);
}
inline Pack square_root(const Pack& a) {
    Pack result;
#pragma omp simd
    for (Index l = 0; l < PACK; ++l) result[l] = std::sqrt(a[l]);
    return result;
}

inline Index packs_for(Index members) { return (members + PACK - 1) / PACK; }

// Turn `(members, count)` into `(packs, count)`. The last member fills the spare lanes.
inline Packs packed(const double* values, Index members, Index count) {
    Packs packs(packs_for(members) * count);
    for (Index b = 0; b < packs_for(members) * PACK; ++b)
        for (Index i = 0; i < count; ++i)
            packs[b / PACK * count + i][b % PACK] = values[std::min(b, members - 1) * count + i];
    return packs;
}

// Write the members of pack number `pack` to an array in which they lie `stride` apart.
inline void put(double* target, Index stride, Index members, Index pack, const Pack& values) {
    for (Index b = pack * PACK; b < std::min(members, (pack + 1) * PACK); ++b) target[b * stride] = values[b % PACK];
}

// The reverse.
inline Pack taken(const double* source, Index stride, Index members, Index pack) {
    Pack values;
    for (Index l = 0; l < PACK; ++l) values[l] = source[std::min(pack * PACK + l, members - 1) * stride];
    return values;
}

inline void unpack(double* target, Index members, Index count, const Packs& packs) {
    for (Index g = 0; g < packs_for(members); ++g)
        for (Index i = 0; i < count; ++i) put(target + i, count, members, g, packs[g * count + i]);
}

inline Pack inner(const Pack* a, const Pack* b, Index n, Index stride_of_b = 1) {
    Pack total = filled(0);
    for (Index k = 0; k < n; ++k) total += a[k] * b[k * stride_of_b];
    return total;
}

// AB, for A `(s, s)` and B `(s, columns)`.
inline void product(Pack* __restrict target, const Pack* a, const Pack* b, Index s, Index columns) {
    for (Index i = 0; i < s; ++i)
        for (Index j = 0; j < columns; ++j) target[i * columns + j] = inner(a + i * s, b + j, s, columns);
}

// ABᵀ, for square matrices.
inline void product_transposed(Pack* __restrict target, const Pack* a, const Pack* b, Index s) {
    for (Index i = 0; i < s; ++i)
        for (Index j = 0; j < s; ++j) target[i * s + j] = inner(a + i * s, b + j * s, s);
}

// Replace P by APAᵀ + Q. Q may be P itself.
inline void transform(Pack* p, const Pack* a, const Pack* q, Index s, Pack* __restrict scratch) {
    product_transposed(scratch, a, p, s);
    for (Index i = 0; i < s; ++i)
        for (Index j = 0; j <= i; ++j)
            p[j * s + i] = p[i * s + j] = inner(scratch + i * s, a + j * s, s) + q[i * s + j];
}

// The lower triangular L with LLᵀ = P. A state that the earlier ones fix to within rounding gets a column of zeros.
inline void cholesky(Pack* __restrict root, const Pack* p, Index s) {
    constexpr double ROUNDING = 1e-13;
    for (Index j = 0; j < s; ++j) {
        const Pack &whole = p[j * s + j], left = whole - inner(root + j * s, root + j * s, j);
        root[j * s + j] = square_root(zero_up_to(left, ROUNDING * not_negative(whole)));
        const Pack scale = j + 1 < s ? reciprocal_or_zero(root[j * s + j]) : filled(0);
        for (Index i = j + 1; i < s; ++i) {
            root[i * s + j] = (p[i * s + j] - inner(root + i * s, root + j * s, j)) * scale;
            root[j * s + i] = filled(0);
        }
    }
}

// Replace C by C L⁻ᵀ, for L from `cholesky`.
inline void divide_by_transposed(Pack* c, const Pack* root, Index s) {
    for (Index j = 0; j < s; ++j) {
        const Pack scale = reciprocal_or_zero(root[j * s + j]);
        for (Index i = 0; i < s; ++i) c[i * s + j] = (c[i * s + j] - inner(c + i * s, root + j * s, j)) * scale;
    }
}

// Replace C by C L⁻¹.
inline void divide_by(Pack* c, const Pack* root, Index s) {
    for (Index j = s - 1; j >= 0; --j) {
        const Pack scale = reciprocal_or_zero(root[j * s + j]);
        for (Index i = 0; i < s; ++i) {
            for (Index k = j + 1; k < s; ++k) c[i * s + j] -= c[i * s + k] * root[k * s + j];
            c[i * s + j] = c[i * s + j] * scale;
        }
    }
}

// Each member's Gaussian for the states. For smoothing, `cross` is their covariance with those of the last row.
struct Gaussians {
    Index packs, s;
    Packs means, covs, crosses;

    Pack* mean(Index pack) { return means.data() + pack * s; }
    Pack* cov(Index pack) { return covs.data() + pack * s * s; }
    Pack* cross(Index pack) { return crosses.empty() ? nullptr : crosses.data() + pack * s * s; }
};

// The inputs on the way to a row: polynomials `(count, order)` in the time since the row before.
struct Course {
    const double* coefficients;
    Index count, order;

    double at(Index input, double time) const {
        double value = 0;
        for (Index k = order - 1; k >= 0; --k) value = value * time + coefficients[input * order + k];
        return value;
    }
};

// Small loops over contiguous values, written so that the compiler vectorises them.
#pragma once

#include <cstdint>
#include <type_traits>

using Index = std::int64_t;

inline double sum(const double* values, Index n) {
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (Index i = 0; i < n; ++i) total += values[i];
    return total;
}

inline double dot(const double* left, const double* right, Index n) {
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (Index i = 0; i < n; ++i) total += left[i] * right[i];
    return total;
}

inline void add_scaled(double* __restrict target, double factor, const double* source, Index n) {
    for (Index i = 0; i < n; ++i) target[i] += factor * source[i];
}

// Write `factor` times the sum of each pair of neighbours.
inline void sum_pairs(double* __restrict target, double factor, const double* source, Index pairs) {
    for (Index i = 0; i < pairs; ++i) target[i] = factor * (source[2 * i] + source[2 * i + 1]);
}

// Call `loop(number)`. Up to `Most`, the number is a constant to the compiler, which can then unroll and shuffle.
template <Index Most, class Loop>
void with_constant(Index number, Loop loop) {
    if constexpr (Most == 0)
        loop(number);
    else if (number == Most)
        loop(std::integral_constant<Index, Most>());
    else
        with_constant<Most - 1>(number, loop);
}

// Copy `n` values that lie `stride` apart.
inline void gather(double* __restrict target, const double* source, Index stride, Index n) {
    with_constant<2>(stride, [=](auto step) {
#pragma omp simd
        for (Index i = 0; i < n; ++i) target[i] = source[i * step];
    });
}

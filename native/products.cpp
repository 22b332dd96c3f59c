// This file alone is compiled with leave to reorder sums, which its many running sums need to be vectorised.
#include "products.hpp"

#include <algorithm>

namespace {

// As many sums at a time as the processor has registers for.
#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int HEIGHT = 4, WIDTH = 4;
#else
constexpr int HEIGHT = 2, WIDTH = 4;
#endif
constexpr Index PANEL = 128;  // right rows that are reused from the processor's second cache

template <int Height, int Width>
void multiply_block(Rows left, Rows right, Index n, double* out, Index out_stride) {
    double sums[Height][Width] = {};
    for (Index k = 0; k < n; ++k)
        for (int i = 0; i < Height; ++i)
            for (int j = 0; j < Width; ++j) sums[i][j] += left.row(i)[k] * right.row(j)[k];
    for (int i = 0; i < Height; ++i)
        for (int j = 0; j < Width; ++j) out[i * out_stride + j] = sums[i][j];
}

// Cover the result with blocks of this size, and what is left of it with smaller ones.
template <int Height, int Width>
void multiply_blocks(Rows left, Rows right, Index n, double* out, Index out_stride) {
    const Index rows = left.count / Height * Height, columns = right.count / Width * Width;
    for (Index i = 0; i < rows; i += Height)
        for (Index j = 0; j < columns; j += Width)
            multiply_block<Height, Width>(left.part(i, Height), right.part(j, Width), n, out + i * out_stride + j,
                                          out_stride);
    if constexpr (Width > 1)
        if (rows && columns < right.count)
            multiply_blocks<Height, Width - 1>(left.part(0, rows), right.part(columns, right.count - columns), n,
                                               out + columns, out_stride);
    if constexpr (Height > 1)
        if (rows < left.count)
            multiply_blocks<Height / 2, Width>(left.part(rows, left.count - rows), right, n, out + rows * out_stride,
                                               out_stride);
}

}  // namespace

void multiply(Rows left, Rows right, Index n, double* out, Index out_stride) {
    for (Index j = 0; j < right.count; j += PANEL)
        multiply_blocks<HEIGHT, WIDTH>(left, right.part(j, std::min(PANEL, right.count - j)), n, out + j, out_stride);
}

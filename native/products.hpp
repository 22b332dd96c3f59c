// The dot products of two sets of rows.
#pragma once

#include "vectors.hpp"

// `count` rows that begin `stride` apart.
struct Rows {
    const double* first;
    Index stride, count;

    const double* row(Index r) const { return first + r * stride; }
    Rows part(Index from, Index rows) const { return {row(from), stride, rows}; }
    Rows shifted(Index by) const { return {first + by, stride, count}; }
};

// Set out[i · out_stride + j] to the dot product of the first `n` values of left row i and right row j.
void multiply(Rows left, Rows right, Index n, double* out, Index out_stride);

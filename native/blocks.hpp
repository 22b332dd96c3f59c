// From a run of steps to blocks: sums over 2^level steps, by the trapezoid rule.
#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include "arrays.hpp"
#include "products.hpp"

constexpr Index TABLE_BLOCKS = 512;   // so that a small model's table stays in the processor's first cache
constexpr Index LOADED_STEPS = 2048;  // the most that `BlockLoader::load` takes

// Scratch rows. Each starts a cache line, and has room for a few values in front of it.
class Table {
  public:
    Table(Index rows, Index length)
        : stride_((length + LINE - 1) / LINE * LINE + LINE), memory_(new double[rows * stride_ + 2 * LINE]) {
        const auto offset = reinterpret_cast<std::uintptr_t>(memory_.get()) / sizeof(double) % LINE;
        first_ = memory_.get() + 2 * LINE - offset;
    }

    double* row(Index r) const { return first_ + r * stride_; }
    Rows rows(Index from, Index count) const { return {row(from), stride_, count}; }

  private:
    static constexpr Index LINE = 8;
    Index stride_;
    std::unique_ptr<double[]> memory_;
    double* first_;
};

// A table of blocks has a column for each block. Its rows are the means of Φ and of the probed coordinates at the
// steps' left points, then z = (R, y), the duration, and the weight of the block's last step.
struct BlockRows {
    Index dim, features, probed;

    Index probes() const { return features; }
    Index z() const { return features + probed; }
    Index z_size() const { return features + dim; }
    Index response() const { return z() + features; }
    Index duration() const { return z() + z_size(); }
    Index weight() const { return duration() + 1; }
};

// An unbroken run of n steps of each stream.
struct Run {
    StridedInput<2> previous;  // the state before them, (batch, d)
    StridedInput<3> x;         // the state after each, (batch, n, d)
    Input<1> dt;               // their durations (n,), or just one if they are all equal
    Input<1> weights;          // their weights under forgetting (n,), or empty

    Index steps() const { return size(x, 1); }
    bool weighted() const { return size(weights) > 0; }
};

// The features of Φ, then those of b, on a run: see `NativeFeatures` in models/design.py.
struct Features {
    Indices sources;
    Input<2> matrix, constant;
    StridedInput<3> given, given_at_ends;
};

// Each feature is affine in the *columns*: the coordinates of the state, then the given features. So its sums over
// a block follow from those of the columns, at a cost for each block and not for each step.
class BlockLoader {
  public:
    // `origin` is the state from which the probed coordinates are measured.
    BlockLoader(const Run& run, const Features& features, const Input<2>& origin, BlockRows rows);

    // Write steps `start` to `start + steps` of a stream, as blocks of a level, from a table's column `filled` on.
    void load(Index stream, Index start, Index steps, Index level, const Table& table, Index filled);

  private:
    struct Term {
        Index column;
        double slope;
    };

    void load_even_coordinate(Index stream, Index start, Index blocks, Index level, Index a);
    void load_column(Index stream, Index start, Index steps, Index level, Index column, const double* durations);
    void sum_blocks(double* out, double factor, const double* values, Index steps, Index level) const;
    void evaluate(double* out, Index feature, double constant, const Table& columns, Index blocks) const;

    const Run& run_;
    const Features& features_;
    const Input<2>& origin_;
    const BlockRows rows_;
    const Index columns_;
    std::vector<Term> terms_;         // those of all features, one feature after another
    std::vector<size_t> first_term_;  // of each feature, and then the number of all
    // A row for each column: its mean at a block's left points, its mean over the block's time, and its change.
    Table means_, centres_, changes_;
    Table steps_;  // scratch rows with a value for each step
};

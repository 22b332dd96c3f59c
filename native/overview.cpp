// The loops that keep the overview of a stream: see checks/overview.py.
//
// One pass over the samples finds their extremes, and their sums over *cells* of 32 samples, counted from the stream's
// start. Long blocks are then summed from the cells.
#include <nanobind/stl/array.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "module.hpp"

namespace {

constexpr Index CELL = 32, MOST_WATCHED = 4;
constexpr double INFINITE = std::numeric_limits<double>::infinity();

// All are kept as maxima. The last is the least change, negated, which is 0 if a value repeats.
enum Extreme : Index { NEGATED_LOWEST, HIGHEST, JUMP, REPEATS, EXTREMES };
enum RunColumn : Index { RUNS, SAMPLES, TOTAL };
enum BlockColumn : Index { TIME_SUM, VALUES };

// Fill in one stream's extremes and cells. The samples are read as one flat array, so each lane of a vector keeps to
// one coordinate.
template <Index Dim>
void survey(const double* previous, const double* x, Index n, Index before, double* extremes, double* cells) {
    constexpr Index LANES = 8 * Dim;
    double lowest[LANES], highest[LANES], jump[LANES], least[LANES];
    for (Index lane = 0; lane < LANES; ++lane) lowest[lane] = least[lane] = INFINITE;
    for (Index lane = 0; lane < LANES; ++lane) highest[lane] = jump[lane] = -INFINITE;
    const auto note = [&](Index lane, double value, double earlier) {
        const double change = std::abs(value - earlier);
        lowest[lane] = lowest[lane] < value ? lowest[lane] : value;
        highest[lane] = highest[lane] > value ? highest[lane] : value;
        least[lane] = least[lane] < change ? least[lane] : change;
        jump[lane] = jump[lane] > change ? jump[lane] : change;
    };
    for (Index start = 0, stop = CELL - before % CELL; start < n; start = stop, stop += CELL, cells += Dim) {
        const double* const values = x + start * Dim;
        if (start > 0 && stop <= n) {
            double sums[LANES];
#pragma omp simd
            for (Index lane = 0; lane < LANES; ++lane) {
                double total = 0;
                for (Index i = 0; i < CELL * Dim; i += LANES) {
                    note(lane, values[i + lane], values[i + lane - Dim]);
                    total += values[i + lane];
                }
                sums[lane] = total;
            }
            for (Index a = 0; a < Dim; ++a) {
                const auto pair = [&](Index i) { return sums[i * Dim + a] + sums[(i + 4) * Dim + a]; };
                cells[a] = (pair(0) + pair(2)) + (pair(1) + pair(3));
            }
        } else {
            std::fill_n(cells, Dim, 0.0);
            for (Index i = 0; i < (std::min(stop, n) - start) * Dim; ++i) {
                note(i % Dim, values[i], start * Dim + i < Dim ? previous[i] : values[i - Dim]);
                cells[i % Dim] += values[i];
            }
        }
    }
    std::fill_n(extremes, Dim * EXTREMES, -INFINITE);
    for (Index lane = 0; lane < LANES; ++lane) {
        const double found[] = {-lowest[lane], highest[lane], jump[lane], -least[lane]};
        double* const own = extremes + lane % Dim * EXTREMES;
        for (Index k = 0; k < EXTREMES; ++k) own[k] = std::max(own[k], found[k]);
    }
}

constexpr decltype(&survey<1>) SURVEYS[MOST_WATCHED] = {survey<1>, survey<2>, survey<3>, survey<4>};

// Count a coordinate's runs of equal values by the octave of their length. `open` holds how often the latest value
// has been repeated and, if it has, that value.
void count_runs(double earlier, const double* x, Index stride, Index n, double* open, double* runs, Index octaves) {
    double repeats = open[0], held = open[1];
    for (Index i = 0; i < n; earlier = x[i++ * stride]) {
        if (x[i * stride] == earlier) {
            repeats += 1, held = earlier;
        } else if (repeats > 0) {
            double* const row = runs + 3 * std::min<Index>(std::ilogb(repeats + 1), octaves - 1);
            row[RUNS] += 1, row[SAMPLES] += repeats + 1, row[TOTAL] += (repeats + 1) * held;
            repeats = held = 0;
        }
    }
    open[0] = repeats, open[1] = held;
}

// One stream's new samples, which follow `before` others and the `time`.
struct Samples {
    const double *x, *u, *cells, *dt;
    Index n, watched, inputs, before;
    bool even;
    double time;
};

void add_rows(double* sums, const double* rows, Index count, Index width) {
    with_constant<2>(width, [=](auto columns) {
        for (Index a = 0; a < columns; ++a) {
            double total = 0;
            for (Index i = 0; i < count; ++i) total += rows[i * columns + a];
            sums[a] += total;
        }
    });
}

// Add samples to `count` blocks of `length`, the first of which begins at the stream's sample `origin`. A block's
// row holds the sums of its times, coordinates and inputs and, if there are more `columns`, its last time and state.
void add_to_blocks(const Samples& samples, double* blocks, Index count, Index columns, Index length, Index origin) {
    const auto [x, u, cells, dt, n, watched, inputs, before, even, time_before] = samples;
    const Index points = VALUES + watched + inputs, end = std::min(origin + count * length - before, n);
    Index start = std::max(origin - before, Index{0});
    if (start >= end) return;
    const Index place = before + start - origin, offset = before % CELL;
    const bool by_cells = length % CELL == 0 && origin % CELL == 0;
    double time = time_before + (even ? double(start) * dt[0] : sum(dt, start));
    double* row = blocks + place / length * columns;
    for (Index stop = start + length - place % length; start < end; start = stop, stop += length, row += columns) {
        stop = std::min(stop, end);
        const int steps = int(stop - start);
        double passed = steps * dt[0], delays = passed * (steps + 1) / 2;  // the sum of each sample's time passed
        if (!even) {
            const double* const own = dt + start;  // Clang takes no structured binding into the loop
            passed = delays = 0;
#pragma omp simd reduction(+ : passed, delays)
            for (int i = 0; i < steps; ++i) passed += own[i], delays += own[i] * (steps - i);
        }
        row[TIME_SUM] += steps * time + delays;
        time += passed;
        const Index cell = (start + offset) / CELL;
        if (by_cells)
            add_rows(row + VALUES, cells + cell * watched, (stop - 1 + offset) / CELL + 1 - cell, watched);
        else
            add_rows(row + VALUES, x + start * watched, steps, watched);
        if (inputs) add_rows(row + VALUES + watched, u + start * inputs, steps, inputs);
        if (columns > points) {
            row[points] = time;
            std::copy_n(x + (stop - 1) * watched, watched, row + points + 1);
        }
    }
}

// Write a window of `count` rows, less its first ones, to `out`, which may be the window itself. Empty the rest.
void shift(const double* window, Index count, Index columns, Index dropped, double* out) {
    const Index kept = count - std::clamp(dropped, Index{0}, count);
    if (out != window || kept < count) std::copy(window + (count - kept) * columns, window + count * columns, out);
    std::fill(out + kept * columns, out + count * columns, 0.0);
}

using SampleFields = std::tuple<Input<2>, Input<3>, Input<3>, Input<1>, double>;
using StateFields = std::tuple<Output<3>, Output<3>, Output<3>, Output<3>, Output<4>, Output<3>>;

void add_to_overview(Index first, Index last, const SampleFields& sample_fields, const StateFields& state,
                     std::array<Index, 3> lengths, std::tuple<Index, Index, Index, Index, Index, Index> counters) {
    const auto& [previous, x, u, dt, time] = sample_fields;
    const auto& [blocks, reviewed, filling, extremes, runs, open_run] = state;
    const auto [before, length, was_due, review, due, windows] = counters;
    const Index batch = size(x), n = size(x, 1), watched = size(x, 2), columns = VALUES + watched + size(u, 2);
    require_streams(first, last, batch);
    require(n > 0 && watched > 0 && watched <= MOST_WATCHED, "x must have samples of 1 to 4 coordinates");
    require_shape("x", x, {});
    require_shape("previous", previous, {batch, watched});
    require_shape("u", u, {batch, n});
    require_shape("dt", dt, {size(dt) == 1 ? 1 : n});
    require_shape("blocks", blocks, {batch, ANY, columns + 1 + watched});
    require_shape("reviewed", reviewed, {batch, ANY, columns});
    require_shape("filling", filling, {batch, size(reviewed, 1), columns});
    require_shape("extremes", extremes, {batch, watched, REPEATS});
    require_shape("runs", runs, {batch, watched, std::max(size(runs, 2), Index{1}), 3});
    require_shape("open_run", open_run, {batch, watched, 2});
    for (Index own : lengths) require(0 < own && own < 1 << 30, "a window's blocks have no such length");
    require_counters({before, length, was_due, review, due, windows});
    require(length > 0 && length < Index{1} << 40 && n < 1 << 30 && before + n <= length * size(blocks, 1),
            "the samples do not fit in the blocks");
    require(windows <= Index(lengths.size()), "there are more windows than lengths");

    std::vector<double> found(watched * EXTREMES), cells((before % CELL + n + CELL - 1) / CELL * watched);
    for (Index b = first; b < last; ++b) {
        SURVEYS[watched - 1](at(previous, b), at(x, b), n, before, found.data(), cells.data());
        for (Index a = 0; a < watched; ++a) {
            double* const own = at(extremes, b, a);
            for (Index k = 0; k < REPEATS; ++k) own[k] = std::max(own[k], found[a * EXTREMES + k]);
            if (found[a * EXTREMES + REPEATS] == 0 || *at(open_run, b, a) > 0)
                count_runs(*at(previous, b, a), at(x, b) + a, watched, n, at(open_run, b, a), at(runs, b, a),
                           size(runs, 2));
        }
        const double* const inputs = size(u, 2) ? at(u, b) : nullptr;
        const Samples samples{at(x, b), inputs,     cells.data(), dt.data(),     n,
                              watched,  size(u, 2), before,       size(dt) == 1, time};
        add_to_blocks(samples, at(blocks, b), size(blocks, 1), size(blocks, 2), length, 0);
        for (Index window = 0; window < windows; ++window) {
            const Index count = size(reviewed, 1) / Index(lengths.size()), own = lengths[window];
            double *const ended = at(reviewed, b, window * count), *const open = at(filling, b, window * count);
            if (review >= was_due) {
                shift(open, count, columns, (review - was_due) / own, ended);
                shift(open, count, columns, (due - was_due) / own, open);
                add_to_blocks(samples, ended, count, columns, own, review - count * own);
            }
            add_to_blocks(samples, open, count, columns, own, due - count * own);
        }
    }
}

}  // namespace

void bind_overview(nb::module_& module) { bind(module, "add_to_overview", add_to_overview); }

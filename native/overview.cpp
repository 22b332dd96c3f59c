// The loops that keep the overview of a stream: see checks/overview.py.
//
// A first pass, the *survey*, changes no state. It finds a chunk's extremes and its sums over *cells* of 32 samples,
// counted from the stream's start. It waits for memory, so the rest reads the survey and seldom the samples.
#include <algorithm>
#include <cmath>
#include <limits>

#include "module.hpp"

namespace {

constexpr Index CELL = 32, MOST_WATCHED = 4;
constexpr Index AHEAD = 8 * CELL;  // samples that are on their way from memory
constexpr double INFINITE = std::numeric_limits<double>::infinity();

// All are kept as maxima. The last is the least change, negated, which is 0 if a value repeats.
enum Extreme : Index { NEGATED_LOWEST, HIGHEST, JUMP, REPEATS, EXTREMES };
enum RunColumn : Index { RUNS, SAMPLES, TOTAL };
enum BlockColumn : Index { TIME_SUM, VALUES };

Index cell_count(Index before, Index n) { return (before % CELL + n + CELL - 1) / CELL; }

// Survey one stream. The samples are read as one flat array, so each lane of a vector keeps to one coordinate.
template <Index Dim>
void survey_stream(const double* previous, const double* x, Index n, Index before, double* extremes, double* cells) {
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
            for (Index i = 0; stop + AHEAD <= n && i < CELL * Dim; i += 8) prefetch(values + AHEAD * Dim + i);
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

void check_survey(const Input<2>& previous, const Input<3>& x, Index before, const Output<3>& extremes,
                  const Output<3>& cells) {
    const Index batch = size(x), n = size(x, 1), dim = size(x, 2);
    require(n > 0 && dim > 0 && dim <= MOST_WATCHED, "x must have samples of 1 to 4 coordinates");
    require_counters({before});
    require_shape("x", x, {});
    require_shape("previous", previous, {batch, dim});
    require_shape("extremes", extremes, {batch, dim, EXTREMES});
    require_shape("cells", cells, {batch, cell_count(before, n), dim});
}

// Returns the largest size of a value, or NaN if one is missing.
double survey(Index first, Index last, const Input<2>& previous, const Input<3>& x, Index before,
              const Output<3>& extremes, const Output<3>& cells) {
    require_streams(first, last, size(x));
    check_survey(previous, x, before, extremes, cells);
    constexpr decltype(&survey_stream<1>) by_dim[] = {survey_stream<1>, survey_stream<2>, survey_stream<3>,
                                                      survey_stream<4>};
    const Index dim = size(x, 2);
    double largest = 0, total = 0;  // a NaN may slip through the extremes, but not through a sum
    for (Index b = first; b < last; ++b) {
        by_dim[dim - 1](at(previous, b), at(x, b), size(x, 1), before, at(extremes, b), at(cells, b));
        total += sum(at(cells, b), size(cells, 1) * dim);
        for (Index a = 0; a < dim; ++a)
            largest = std::max({largest, *at(extremes, b, a, NEGATED_LOWEST), *at(extremes, b, a, HIGHEST)});
    }
    return std::isnan(total) ? total : largest;
}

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
            passed = delays = 0;
#pragma omp simd reduction(+ : passed, delays)
            for (int i = 0; i < steps; ++i) passed += dt[start + i], delays += dt[start + i] * (steps - i);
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

void add_to_overview(Index first, Index last, const SampleFields& sample_fields,
                     const std::tuple<Output<3>, Output<3>>& surveyed, const StateFields& state, const Indices& lengths,
                     std::tuple<Index, Index, Index, Index, Index, Index> counters) {
    const auto& [previous, x, u, dt, time] = sample_fields;
    const auto& [found, cells] = surveyed;
    const auto& [blocks, reviewed, filling, extremes, runs, open_run] = state;
    const auto [before, length, was_due, review, due, windows] = counters;
    const Index batch = size(x), n = size(x, 1), watched = size(x, 2), columns = VALUES + watched + size(u, 2);
    require_streams(first, last, batch);
    check_survey(previous, x, before, found, cells);
    require_shape("u", u, {batch, n});
    require_shape("dt", dt, {size(dt) == 1 ? 1 : n});
    require_shape("blocks", blocks, {batch, ANY, columns + 1 + watched});
    require_shape("reviewed", reviewed, {batch, ANY, columns});
    require_shape("filling", filling, {batch, size(reviewed, 1), columns});
    require_shape("extremes", extremes, {batch, watched, REPEATS});
    require_shape("runs", runs, {batch, watched, std::max(size(runs, 2), Index{1}), 3});
    require_shape("open_run", open_run, {batch, watched, 2});
    require_indices("lengths", lengths, ANY, 1, 1 << 30);
    require_counters({length, was_due, review, due, windows});
    require(length > 0 && length < Index{1} << 40 && n < 1 << 30 && before + n <= length * size(blocks, 1),
            "the samples do not fit in the blocks");
    require(windows <= size(lengths), "there are more windows than lengths");

    for (Index b = first; b < last; ++b) {
        for (Index a = 0; a < watched; ++a) {
            double* const own = at(extremes, b, a);
            for (Index k = 0; k < REPEATS; ++k) own[k] = std::max(own[k], *at(found, b, a, k));
            if (*at(found, b, a, REPEATS) == 0 || *at(open_run, b, a) > 0)
                count_runs(*at(previous, b, a), at(x, b) + a, watched, n, at(open_run, b, a), at(runs, b, a),
                           size(runs, 2));
        }
        const double* const inputs = size(u, 2) ? at(u, b) : nullptr;
        const Samples samples{at(x, b), inputs,     at(cells, b), dt.data(),     n,
                              watched,  size(u, 2), before,       size(dt) == 1, time};
        add_to_blocks(samples, at(blocks, b), size(blocks, 1), size(blocks, 2), length, 0);
        for (Index window = 0; window < windows; ++window) {
            const Index count = size(reviewed, 1) / size(lengths), own = *at(lengths, window);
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

void bind_overview(nb::module_& module) {
    module.attr("CELL") = CELL;
    bind(module, "survey", survey);
    bind(module, "add_to_overview", add_to_overview);
}

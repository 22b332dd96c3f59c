// The sums of every rung of the ladder of delays, in one pass. methods/auto/ladder.py defines them in torch.
//
// Each level has a table of blocks. Whenever a table is full, its blocks are added to the sums, and joined in pairs
// into the next level's table. The two blocks before a table's first stand just in front of its rows.
#include "blocks.hpp"
#include "module.hpp"

namespace {

enum TallyColumn : Index { BLOCKS, COVERED, SPAN };

// Skipping the finest levels: see methods/auto/skipping.py.
constexpr Index SPARSITY = 32;              // stretches in a period, of which one is sampled
constexpr Index SHORTEST_PERIOD = 1 << 13;  // so many steps after an outage are summed in full
constexpr Index SKIPPING_LEVELS = 5;        // the first level that is summed in full lies below this

// Which stretch of a period is sampled. It is a hash, so that no cycle of the data can keep in step.
Index sampled_stretch(Index period, Index salt) {
    constexpr Index WORD = Index{1} << 31;
    const Index mixed = (period + salt) % 1'000'003 * 2'654'435'761 % WORD;
    return (mixed ^ (mixed >> 15)) * 1'103'515'245 % WORD * SPARSITY / WORD;
}

// The fields of `Totals` in sums/running.py, and the last two blocks of each level.
struct State {
    Output<5> products, probes;
    Output<4> noise, squares;
    Output<3> tally;
    Input<2> origin, skipping;
    Output<2> skipped_time;
    Output<4> history;
};

// Of the `width` features of a coordinate, the first `delayed` have a delayed instrument.
struct Settings {
    Index width, delayed, probe_power, finest_level;
};

struct Counters {
    Index phase;             // the steps since the last outage
    Index salt;              // the steps before it
    Index position, length;  // the steps that the segments stand for, and those in one segment
    Index period;            // the steps in a period of the skipping
};

// What becomes of the levels below `full` until the phase `until`. Their blocks count `fine` times, and those of
// level `full` stand in for them `lent` times.
struct Treatment {
    Index full, until;
    double fine, lent;
    bool boosted;
};

Treatment treatment_at(Index phase, const Counters& counters, Index full, double boost) {
    if (full == 0) return {0, 2 * MOST_STEPS, 1, 0, false};
    if (phase < SHORTEST_PERIOD) return {full, SHORTEST_PERIOD, 1, 0, false};
    const Index period = phase / counters.period, stretch = counters.period / SPARSITY;
    const auto sampled_in = [&](Index p) { return p * counters.period + sampled_stretch(p, counters.salt) * stretch; };
    const Index sampled = sampled_in(period);
    if (sampled <= phase && phase < sampled + stretch) return {full, sampled + stretch, boost, 1 - boost, boost > 1};
    return {full, phase < sampled ? sampled : sampled_in(period + 1), 0, 1, boost > 1};
}

class Ladder {
  public:
    Ladder(const Run& run, const Features& features, const State& state, Settings settings, Counters counters)
        : run_(run),
          state_(state),
          settings_(settings),
          counters_(counters),
          rows_{size(run.x, 2), size(state.products, 3), size(state.probes, 3) / 2},
          loader_(run, features, state.origin, rows_),
          weighted_z_(rows_.z_size(), capacity(0)),
          spare_(std::max(rows_.z_size(), 2 * rows_.probed), capacity(0)),
          product_(new double[std::max(rows_.z_size(), 2 * rows_.probed) * rows_.z_size()]) {
        // Only the levels that gain a block in this run need a table.
        const Index end = counters.phase + run.steps();
        for (Index level = 0; level < size(state.history, 1) && end >> level > counters.phase >> level; ++level)
            levels_.push_back({Table(rows_.weight() + 1, capacity(level)), 0});
    }

    void add_stream(Index stream) {
        stream_ = stream;
        done_ = 0;
        const bool skips = size(state_.skipping) > 0;
        const Index full = skips ? Index(*at(state_.skipping, stream, 0)) : 0;
        while (done_ < run_.steps()) {
            // Each part of the run has one segment and one treatment.
            segment_ = (counters_.position + done_) / counters_.length;
            treatment_ = treatment_at(phase(), counters_, full, skips ? *at(state_.skipping, stream, 1) : 1);
            const Index border = std::min(run_.steps(), (segment_ + 1) * counters_.length - counters_.position);
            const Index stop = std::min(border, treatment_.until - counters_.phase);
            if (treatment_.fine == 0) bypass_fine_levels(stop);
            take_steps(stop, 0);
            empty_tables(stop == border ? Index(levels_.size()) : full + 1);
        }
    }

  private:
    struct Level {
        Table table;
        Index filled;
    };

    Index capacity(Index level) const { return std::min(TABLE_BLOCKS, (run_.steps() >> level) + 1); }
    Index phase() const { return counters_.phase + done_; }

    // Take skipped steps straight into the first full level. The finer ones must still remember their last blocks.
    void bypass_fine_levels(Index stop) {
        const Index length = Index{1} << treatment_.full;
        const Index first = (phase() + length - 1) / length * length - counters_.phase;
        const Index last = (counters_.phase + stop) / length * length - length - counters_.phase;
        if (first >= last) return;
        take_steps(first, 0);
        empty_tables(treatment_.full);
        take_steps(last, treatment_.full);
    }

    // Take the steps up to `stop` as blocks of a level. Tables are full at round counts of steps.
    void take_steps(Index stop, Index level) {
        const Index tile = std::min(TABLE_BLOCKS << level, LOADED_STEPS);
        while (done_ < stop) {
            const Index steps = std::min(tile - phase() % tile, stop - done_);
            loader_.load(stream_, done_, steps, level, levels_[level].table, levels_[level].filled);
            levels_[level].filled += steps >> level;
            done_ += steps;
            Index full_tables = level;
            while (full_tables < Index(levels_.size()) && phase() % (TABLE_BLOCKS << full_tables) == 0) ++full_tables;
            empty_tables(full_tables);
        }
    }

    void empty_tables(Index count) {
        for (Index level = 0; level < std::min(count, Index(levels_.size())); ++level) {
            const Table& table = levels_[level].table;
            const Index n = std::exchange(levels_[level].filled, 0), before = (phase() >> level) - n;
            if (n == 0) continue;
            double *const older = at(state_.history, stream_, level, 0), *const newer = older + rows_.weight();
            for (Index r = 0; r < rows_.weight(); ++r) {
                double* const row = table.row(r);
                row[-2] = older[r], row[-1] = newer[r];
                older[r] = row[n - 2], newer[r] = row[n - 1];
            }
            if (level >= treatment_.full || treatment_.fine != 0) add_level(level, n, before);
            // After an odd number of blocks, the last one was still waiting for its partner.
            if (level + 1 < Index(levels_.size())) join_pairs(table, before % 2, n, levels_[level + 1]);
        }
    }

    void join_pairs(const Table& table, Index waiting, Index n, Level& above) const {
        const Index pairs = (waiting + n) / 2;
        for (Index r = 0; r < rows_.weight(); ++r)
            sum_pairs(above.table.row(r) + above.filled, r < rows_.z() ? 0.5 : 1.0, table.row(r) - waiting, pairs);
        if (run_.weighted())
            gather(above.table.row(rows_.weight()) + above.filled, table.row(rows_.weight()) + 1 - waiting, 2, pairs);
        above.filled += pairs;
    }

    // The weighted number of a table's blocks from `first` up to `n`, and their weighted time.
    std::pair<double, double> extent(const Table& table, Index first, Index n) const {
        const double *durations = table.row(rows_.duration()) + first, *weights = table.row(rows_.weight()) + first;
        if (!run_.weighted()) return {double(n - first), sum(durations, n - first)};
        return {sum(weights, n - first), dot(weights, durations, n - first)};
    }

    // Add a level's `n` new blocks, which follow `before` others, to the sums.
    void add_level(Index level, Index n, Index before) {
        const Table& table = levels_[level].table;
        const double own = level < treatment_.full ? treatment_.fine : 1.0;
        const Index replaced = level == treatment_.full && treatment_.lent != 0 ? level + 2 : 0;
        const Rows z = weighted(table, n);
        const auto whole = extent(table, 0, n);
        *at(state_.tally, stream_, level, SPAN) += own * whole.second;
        for (Index delay = level ? 2 : 0; delay <= 2; ++delay) {
            const Index lacking = std::clamp(delay - before, Index{0}, n);  // these have no instrument yet
            const auto [blocks, time] = lacking ? extent(table, lacking, n) : whole;
            multiply_instruments(table, z, n, delay, lacking);
            add_product(state_.products, level + delay, own);
            add_tally(level + delay, own * blocks, own * time);
        }
        for (Index rung = 0; rung < replaced; ++rung) {
            const double parts = double(Index{1} << (level - std::max(rung - 2, Index{0})));
            add_product(state_.products, rung, treatment_.lent);
            add_tally(rung, treatment_.lent * whole.first * parts, treatment_.lent * whole.second);
        }
        if (replaced && treatment_.boosted) *at(state_.skipped_time, stream_, level) += whole.second;
        if (level < settings_.finest_level) return;

        multiply(probes(table, n), z, n, product_.get(), z.count);
        add_product(state_.probes, level + 2, own);
        for (Index rung = settings_.finest_level + 2; rung < replaced; ++rung)
            add_product(state_.probes, rung, treatment_.lent);
        if (size(state_.noise, 1)) add_noise(table, z, n, level, own);
    }

    Rows weighted(const Table& table, Index n) const {
        if (!run_.weighted()) return table.rows(rows_.z(), rows_.z_size());
        const double* const weights = table.row(rows_.weight());
        for (Index r = 0; r < rows_.z_size(); ++r) {
            const double* const z = table.row(rows_.z() + r);
            double* const out = weighted_z_.row(r);
            for (Index i = 0; i < n; ++i) out[i] = weights[i] * z[i];
        }
        return weighted_z_.rows(0, rows_.z_size());
    }

    // Σ W ⊗ z for one delay, in the layout of sums/layout.py.
    void multiply_instruments(const Table& table, Rows z, Index n, Index delay, Index lacking) const {
        const Index columns = size(state_.products, 4), width = settings_.width, delayed = settings_.delayed;
        const bool crossed = columns == z.count;
        const auto multiply_rows = [&](Index first, Index count, Index shift) {
            if (count == 0) return;
            const Rows instruments = table.rows(first, count).shifted(lacking - shift), later = z.shifted(lacking);
            double* const out = product_.get() + first * columns;
            if (crossed) return multiply(instruments, later, n - lacking, out, columns);
            // Each coordinate meets only its own regressors and its own response.
            const Index coordinate = first / width;
            multiply(instruments, later.part(coordinate * width, width), n - lacking, out, columns);
            multiply(instruments, later.part(rows_.features + coordinate, 1), n - lacking, out + width, columns);
        };
        if (crossed && delayed == width) return multiply_rows(0, rows_.features, delay);
        for (Index first = 0; first < rows_.features; first += width) {
            multiply_rows(first, delayed, delay);
            multiply_rows(first + delayed, width - delayed, 0);
        }
    }

    // Two successive powers of each probed coordinate's mean, two blocks earlier.
    Rows probes(const Table& table, Index n) const {
        for (Index a = 0; a < rows_.probed; ++a) {
            const double* const mean = table.row(rows_.probes() + a) - 2;
            double *const low = spare_.row(2 * a), *const high = spare_.row(2 * a + 1);
            std::copy_n(mean, n, low);
            for (Index power = 1; power < settings_.probe_power; ++power)
                for (Index i = 0; i < n; ++i) low[i] *= mean[i];
            for (Index i = 0; i < n; ++i) high[i] = low[i] * mean[i];
        }
        return spare_.rows(0, 2 * rows_.probed);
    }

    // Σ (zₙ + 2zₙ₋₁) ⊗ zₙ and Σ y ⊗ y.
    void add_noise(const Table& table, Rows z, Index n, Index level, double factor) const {
        for (Index r = 0; r < z.count; ++r) {
            const double* const row = table.row(rows_.z() + r);
            double* const out = spare_.row(r);
            for (Index i = 0; i < n; ++i) out[i] = row[i] + 2 * row[i - 1];
        }
        multiply(spare_.rows(0, z.count), z, n, product_.get(), z.count);
        add_scaled(at(state_.noise, stream_, level), factor, product_.get(), z.count * z.count);
        const Index dim = rows_.dim;
        multiply(table.rows(rows_.response(), dim), z.part(rows_.features, dim), n, product_.get(), dim);
        add_scaled(at(state_.squares, stream_, level), factor, product_.get(), dim * dim);
    }

    void add_product(const Output<5>& sums, Index rung, double factor) const {
        if (const Index count = size(sums, 3) * size(sums, 4))
            add_scaled(at(sums, stream_, rung, segment_), factor, product_.get(), count);
    }

    void add_tally(Index rung, double blocks, double time) const {
        *at(state_.tally, stream_, rung, BLOCKS) += blocks;
        *at(state_.tally, stream_, rung, COVERED) += time;
    }

    const Run& run_;
    const State& state_;
    const Settings settings_;
    const Counters counters_;
    const BlockRows rows_;
    BlockLoader loader_;
    std::vector<Level> levels_;
    Table weighted_z_, spare_;
    std::unique_ptr<double[]> product_;  // the latest product of two sets of rows
    Index stream_ = 0, done_ = 0, segment_ = 0;
    Treatment treatment_{};
};

void check_run(const Run& run, const Features& features, Index rows) {
    const Index batch = size(run.x), n = run.steps(), dim = size(run.x, 2), count = size(features.sources);
    require(n > 0 && dim > 0, "x is empty");
    require_shape("x", run.x, {});
    require_shape("previous", run.previous, {batch, dim});
    require_shape("dt", run.dt, {size(run.dt) == 1 ? 1 : n});
    require_shape("weights", run.weights, {run.weighted() ? n : 0});

    const Index columns = size(features.given, 2);
    const auto streams = [&](const auto& array) { return size(array) == 1 ? 1 : batch; };
    require(count == rows || count == rows + dim, "sources must hold the features of Φ, then none or all of b");
    require_indices("sources", features.sources, count, -1, columns);
    if (std::count(features.sources.data(), features.sources.data() + count, -1)) {
        require_shape("matrix", features.matrix, {count, dim});
        require_shape("constant", features.constant, {streams(features.constant), count});
    }
    if (columns) require_shape("given", features.given, {streams(features.given), n + 1});
    if (features.given_at_ends.size())
        require_shape("given_at_ends", features.given_at_ends, {streams(features.given_at_ends), n, columns});
}

void check_state(const State& state, Settings settings, Index batch, Index dim) {
    const Index levels = size(state.history, 1), rungs = levels + 2, segments = size(state.products, 2);
    const Index rows = size(state.products, 3), probed = size(state.probes, 3) / 2, width = settings.width;
    require(SKIPPING_LEVELS <= levels && levels <= 32, "history must have 5 to 32 levels");
    require(width > 0 && (rows == width || (rows % dim == 0 && rows / dim == width)), "width does not fit the sums");
    require(0 <= settings.delayed && settings.delayed <= width, "delayed must lie between 0 and width");
    require(probed <= dim && probed <= size(state.origin, 1), "more coordinates are probed than there are");
    require(settings.probe_power > 0 && settings.probe_power < 1000, "probe_power is out of range");
    require(0 <= settings.finest_level && settings.finest_level < levels, "finest_level is not a level");
    const bool crossed = size(state.products, 4) == rows + dim || rows != dim * width;
    const Index noisy = size(state.noise, 1) ? levels : 0;
    require_shape("products", state.products, {batch, rungs, ANY, ANY, crossed ? rows + dim : width + 1});
    require_shape("probes", state.probes, {batch, rungs, segments, 2 * probed, rows + dim});
    require_shape("noise", state.noise, {batch, noisy, rows + dim, rows + dim});
    require_shape("squares", state.squares, {batch, noisy, dim, dim});
    require_shape("tally", state.tally, {batch, rungs, 3});
    require_shape("origin", state.origin, {batch});
    require_shape("history", state.history, {batch, levels, 2, BlockRows{dim, rows, probed}.weight()});
    if (size(state.skipping) == 0) return;
    require_shape("skipping", state.skipping, {batch, 2});
    require_shape("skipped_time", state.skipped_time, {batch, SKIPPING_LEVELS});
    for (Index stream = 0; stream < batch; ++stream) {
        const double level = *at(state.skipping, stream, 0);
        require(0 <= level && level < SKIPPING_LEVELS, "skipping holds a level that is out of range");
    }
}

using RunFields = std::tuple<StridedInput<2>, StridedInput<3>, Input<1>, Input<1>>;
using FeatureFields = std::tuple<Indices, Input<2>, Input<2>, StridedInput<3>, StridedInput<3>>;
using StateFields =
    std::tuple<Output<5>, Output<5>, Output<4>, Output<4>, Output<3>, Input<2>, Input<2>, Output<2>, Output<4>>;

void add_to_ladder(Index first, Index last, const RunFields& run_fields, const FeatureFields& feature_fields,
                   const StateFields& state_fields, std::tuple<Index, Index, Index, Index> setting_fields,
                   std::tuple<Index, Index, Index, Index, Index> counter_fields) {
    const auto run = from_fields<Run>(run_fields);
    const auto features = from_fields<Features>(feature_fields);
    const auto state = from_fields<State>(state_fields);
    const auto settings = from_fields<Settings>(setting_fields);
    const auto counters = from_fields<Counters>(counter_fields);
    require_streams(first, last, size(run.x));
    check_run(run, features, size(state.products, 3));
    check_state(state, settings, size(run.x), size(run.x, 2));
    require_counters({counters.phase, counters.salt, counters.position, counters.length, counters.period});
    require(counters.length > 0 && (counters.position + run.steps() - 1) / counters.length < size(state.products, 2),
            "the steps do not fit in the segments");
    require(counters.period > 0 && counters.period % SHORTEST_PERIOD == 0, "the period of the skipping is not whole");

    Ladder ladder(run, features, state, settings, counters);
    for (Index stream = first; stream < last; ++stream) ladder.add_stream(stream);
}

}  // namespace

void bind_ladder(nb::module_& module) {
    module.attr("SPARSITY") = SPARSITY;
    module.attr("SHORTEST_PERIOD") = SHORTEST_PERIOD;
    bind(
        module, "sampled_stretch", +[](Index period, Index salt) {
            require_counters({period, salt});
            return sampled_stretch(period, salt);
        });
    bind(module, "add_to_ladder", add_to_ladder);
}

#include "blocks.hpp"

namespace {

enum StepRow : Index { PATH, MIDDLES, HALVED, QUARTERED, STEP_ROWS };

}  // namespace

BlockLoader::BlockLoader(const Run& run, const Features& features, const Input<2>& origin, BlockRows rows)
    : run_(run),
      features_(features),
      origin_(origin),
      rows_(rows),
      columns_(rows.dim + size(features.given, 2)),
      means_(columns_, std::min(run.steps(), TABLE_BLOCKS) + 1),
      centres_(columns_, std::min(run.steps(), TABLE_BLOCKS)),
      changes_(columns_, std::min(run.steps(), TABLE_BLOCKS)),
      steps_(STEP_ROWS, std::min(run.steps(), LOADED_STEPS) + 1) {
    for (Index feature = 0; feature < size(features.sources); ++feature) {
        first_term_.push_back(terms_.size());
        const Index source = *at(features.sources, feature);
        if (source >= 0) terms_.push_back({rows.dim + source, 1.0});
        for (Index a = 0; source < 0 && a < rows.dim; ++a)
            if (const double slope = *at(features.matrix, feature, a); slope != 0) terms_.push_back({a, slope});
    }
    first_term_.push_back(terms_.size());
}

void BlockLoader::load(Index stream, Index start, Index steps, Index level, const Table& table, Index filled) {
    const Index blocks = steps >> level, length = Index{1} << level;
    const auto row = [&](Index r) { return table.row(r) + filled; };
    double* const durations = row(rows_.duration());
    if (size(run_.dt) == 1)
        std::fill_n(durations, blocks, *run_.dt.data() * double(length));
    else
        sum_blocks(durations, 1.0, at(run_.dt, start), steps, level);
    if (run_.weighted()) gather(row(rows_.weight()), at(run_.weights, start + length - 1), length, blocks);

    for (Index column = 0; column < columns_; ++column) {
        if (column < rows_.dim && level > 0 && size(run_.dt) == 1)
            load_even_coordinate(stream, start, blocks, level, column);
        else
            load_column(stream, start, steps, level, column, durations);
    }
    for (Index a = 0; a < rows_.dim; ++a) std::copy_n(changes_.row(a), blocks, row(rows_.response() + a));
    for (Index a = 0; a < rows_.probed; ++a) {
        const double origin = *at(origin_, stream, a), *means = means_.row(a);
        double* const probe = row(rows_.probes() + a);
        for (Index i = 0; i < blocks; ++i) probe[i] = means[i] - origin;
    }
    for (Index feature = 0; feature < size(features_.sources); ++feature) {
        const bool given = *at(features_.sources, feature) >= 0;
        const double constant = given ? 0.0 : *at(features_.constant, row_of(features_.constant, stream), feature);
        double* const z = row(rows_.z() + feature);
        if (feature < rows_.features) {  // R = ∫Φ dt
            evaluate(row(feature), feature, constant, means_, blocks);
            evaluate(z, feature, constant, centres_, blocks);
            for (Index i = 0; i < blocks; ++i) z[i] *= durations[i];
        } else {  // y = ΔX − ∫b dt
            double* const known = steps_.row(PATH);
            evaluate(known, feature, constant, centres_, blocks);
            for (Index i = 0; i < blocks; ++i) z[i] -= known[i] * durations[i];
        }
    }
}

// As `load_column`, for blocks of several equal steps. Most of a long stream comes this way, so nothing is copied.
void BlockLoader::load_even_coordinate(Index stream, Index start, Index blocks, Index level, Index a) {
    double *const means = means_.row(a), *const centres = centres_.row(a), *const changes = changes_.row(a);
    const Index stride = run_.x.stride(1);
    with_constant<4>(level, [&](auto known_level) {
        const Index length = Index{1} << known_level;
        const double* const x = at(run_.x, stream, start, a);
        double first = start ? x[-stride] : *at(run_.previous, stream, a);
        for (Index i = 0; i < blocks; ++i) {
            const double* const ends = x + i * length * stride;  // of the block's steps
            double even = first, odd = ends[0];
            for (Index j = 2; j < length; j += 2) even += ends[(j - 1) * stride], odd += ends[j * stride];
            const double last = ends[(length - 1) * stride], mean = (even + odd) / double(length);
            means[i] = mean, changes[i] = last - first, centres[i] = mean + 0.5 / double(length) * (last - first);
            first = last;
        }
    });
}

void BlockLoader::load_column(Index stream, Index start, Index steps, Index level, Index column,
                              const double* durations) {
    const Index blocks = steps >> level, length = Index{1} << level, source = column - rows_.dim;
    double *const means = means_.row(column), *const centres = centres_.row(column);
    double *const changes = changes_.row(column), *const path = level ? steps_.row(PATH) : means;
    const auto &given = features_.given, &at_ends = features_.given_at_ends;
    if (source >= 0) {
        gather(path, at(given, row_of(given, stream), start, source), given.stride(1), steps + 1);
    } else if (start) {
        gather(path, at(run_.x, stream, start - 1, column), run_.x.stride(1), steps + 1);
    } else {
        path[0] = *at(run_.previous, stream, column);
        gather(path + 1, at(run_.x, stream, 0, column), run_.x.stride(1), steps);
    }
    with_constant<1>(length, [=](auto step) {
        for (Index i = 0; i < blocks; ++i) changes[i] = path[(i + 1) * step] - path[i * step];
    });
    if (level) sum_blocks(means, 1 / double(length), path, steps, level);

    const bool held = source >= 0 && at_ends.size() > 0;
    if (!held && (level == 0 || size(run_.dt) == 1)) {
        const double half_step = 0.5 / double(length);
        for (Index i = 0; i < blocks; ++i) centres[i] = means[i] + half_step * changes[i];
        return;
    }
    double* const middles = steps_.row(MIDDLES);
    if (held) gather(middles, at(at_ends, row_of(at_ends, stream), start, source), at_ends.stride(1), steps);
    const double* const ends = held ? middles : path + 1;
    for (Index i = 0; i < steps; ++i) middles[i] = 0.5 * (path[i] + ends[i]);
    if (level == 0 || size(run_.dt) == 1) return sum_blocks(centres, 1 / double(length), middles, steps, level);
    const double* const dt = at(run_.dt, start);
    for (Index i = 0; i < steps; ++i) middles[i] *= dt[i];
    sum_blocks(centres, 1.0, middles, steps, level);
    for (Index i = 0; i < blocks; ++i) centres[i] /= durations[i] > 0 ? durations[i] : 1.0;
}

// Write `factor` times the sum of each block's values. At level 0 that is a plain copy.
void BlockLoader::sum_blocks(double* out, double factor, const double* values, Index steps, Index level) const {
    if (level == 0) std::copy_n(values, steps, out);
    for (Index done = 1; done <= level; ++done) {
        double* const sums = done == level ? out : steps_.row(done % 2 ? HALVED : QUARTERED);
        sum_pairs(sums, done == level ? factor : 1.0, values, steps >> done);
        values = sums;
    }
}

void BlockLoader::evaluate(double* out, Index feature, double constant, const Table& columns, Index blocks) const {
    const Term *term = terms_.data() + first_term_[feature], *const end = terms_.data() + first_term_[feature + 1];
    std::fill_n(out, blocks, constant);
    for (; end - term >= 2; term += 2) {
        const double *const u = columns.row(term[0].column), *const v = columns.row(term[1].column);
        const double p = term[0].slope, q = term[1].slope;
#pragma omp simd
        for (Index i = 0; i < blocks; ++i) out[i] = out[i] + p * u[i] + q * v[i];
    }
    if (term < end) add_scaled(out, term->slope, columns.row(term->column), blocks);
}

#include "formulas.hpp"

#include "module.hpp"

namespace {

enum Operation {
    ADD,
    SUBTRACT,
    MULTIPLY,
    DIVIDE,
    POWER,
    MIN,
    MAX,
    NEGATE,
    ABS,
    SIGN,
    SQRT,
    EXP,
    LOG,
    SIN,
    COS,
    TAN,
    TANH,
    ATAN,
    CALL
};
constexpr const char* NAMES = "+ - * / ** min max neg abs sign sqrt exp log sin cos tan tanh atan call";

template <class Function>
void apply(double* __restrict target, const double* a, const double* b, Index n, Function function) {
    for (Index i = 0; i < n; ++i) target[i] = function(a[i], b[i]);
}

// A root of a value below 0 is 0, since the points about a positive state may stray there.
double power(double base, double exponent) {
    return std::pow(base < 0 && exponent != std::rint(exponent) ? 0 : base, exponent);
}

void evaluate_formulas(const Program& program, const Input<2>& variables, const Output<2>& results) {
    require_shape("results", results, {size(variables), size(std::get<3>(program))});
    Interpreter interpreter(program, 0, variables, 1);
    interpreter.run();
    for (Index j = 0; j < size(results, 1); ++j)
        for (Index g = 0; g < packs_for(size(results)); ++g)
            put(results.data() + j, size(results, 1), size(results), g, interpreter.result(j)[g]);
}

}  // namespace

Interpreter::Interpreter(const Program& program, Index varying, const Input<2>& fixed, Index points) {
    const auto& [code, setup, numbers, results, call] = program;
    require_shape("the variables", fixed, {});
    require_shape("code", code, {ANY, 3});
    require_shape("numbers", numbers, {});
    const Index members = size(fixed), given = size(fixed, 1);
    code_ = code.data(), call_ = call, setup_ = setup, count_ = size(code);
    first_result_ = varying + given + size(numbers), width_ = packs_for(members) * points;
    require(members > 0 && 0 <= setup && setup <= count_, "there are no members, or the setup is out of range");
    require_indices("results", results, ANY, 0, first_result_ + count_);
    for (Index i = 0; i < count_; ++i) {
        const Index operation = *at(code, i, 0), a = *at(code, i, 1), b = *at(code, i, 2);
        const bool known = 0 <= std::min(a, b) && std::max(a, b) < first_result_ + i;
        require(operation == CALL || (0 <= operation && operation < CALL && known), "an operation is out of range");
    }
    results_.assign(results.data(), results.data() + size(results));
    constant_ = std::all_of(results_.begin(), results_.end(),
                            [&](Index r) { return varying <= r && r < first_result_ + setup_; });
    registers_.resize((first_result_ + count_) * width_);
    const Packs values = packed(fixed.data(), members, given);
    for (Index j = 0; j < given; ++j)
        for (Index i = 0; i < width_; ++i) variable(varying + j)[i] = values[i / points * given + j];
    for (Index j = 0; j < size(numbers); ++j)
        std::fill_n(variable(varying + given + j), width_, filled(*at(numbers, j)));
    run(0, setup_);
}

void Interpreter::run(Index first, Index last) {
    const Index n = width_ * PACK;
    double* const values = reinterpret_cast<double*>(registers_.data());
    for (Index i = first; i < last; ++i) {
        const std::int64_t* const step = code_ + 3 * i;
        if (step[0] == CALL) {
            nb::gil_scoped_acquire held;
            const size_t shape[] = {size_t(first_result_ + count_), size_t(n)};
            nb::ndarray<nb::numpy, double, nb::ndim<2>> view(values, 2, shape);
            call_(step[1], view.cast(nb::rv_policy::reference), first_result_ + i);
            continue;
        }
        const auto with = [&](auto function) {
            apply(values + (first_result_ + i) * n, values + step[1] * n, values + step[2] * n, n, function);
        };
        // clang-format off
        switch (step[0]) {
            case ADD: with([](double a, double b) { return a + b; }); break;
            case SUBTRACT: with([](double a, double b) { return a - b; }); break;
            case MULTIPLY: with([](double a, double b) { return a * b; }); break;
            case DIVIDE: with([](double a, double b) { return a / b; }); break;
            case POWER: with([](double a, double b) { return power(a, b); }); break;
            case MIN: with([](double a, double b) { return a < b || a != a ? a : b; }); break;
            case MAX: with([](double a, double b) { return a > b || a != a ? a : b; }); break;
            case NEGATE: with([](double a, double) { return -a; }); break;
            case ABS: with([](double a, double) { return std::abs(a); }); break;
            case SIGN: with([](double a, double) { return a > 0 ? 1.0 : a < 0 ? -1.0 : a; }); break;
            case SQRT: with([](double a, double) { return std::sqrt(a < 0 ? 0 : a); }); break;
            case EXP: with([](double a, double) { return std::exp(a); }); break;
            case LOG: with([](double a, double) { return std::log(a); }); break;
            case SIN: with([](double a, double) { return std::sin(a); }); break;
            case COS: with([](double a, double) { return std::cos(a); }); break;
            case TAN: with([](double a, double) { return std::tan(a); }); break;
            case TANH: with([](double a, double) { return std::tanh(a); }); break;
            case ATAN: with([](double a, double) { return std::atan(a); }); break;
        }
        // clang-format on
    }
}

void bind_formulas(nb::module_& module) {
    module.attr("OPERATIONS") = NAMES;
    bind(module, "evaluate_formulas", evaluate_formulas);
}

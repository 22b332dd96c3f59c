// The interpreter of formulas. Each operation runs over all members' points at once: see state_space/program.py.
#pragma once

#include "arrays.hpp"
#include "packs.hpp"

// The operations `(count, 3)`, how many of the first need only parameters, the numbers that they use, the registers
// of the results, and the Python function that stands for whatever is no text.
using Program = std::tuple<Array<const std::int64_t, 2>, Index, Input<1>, Indices, nb::callable>;

// The registers hold the variables, then the program's numbers, then the result of each operation.
class Interpreter {
  public:
    // The `fixed` values `(members, count)` are the last variables. A register has `points` packs for each pack.
    Interpreter(const Program& program, Index varying, const Input<2>& fixed, Index points);

    Pack* variable(Index number) { return registers_.data() + number * width_; }
    const Pack* result(Index number) { return variable(results_[number]); }
    Index results() const { return static_cast<Index>(results_.size()); }
    bool is_constant() const { return constant_; }
    void run() { run(setup_, count_); }

  private:
    void run(Index first, Index last);

    const std::int64_t* code_;
    nb::handle call_;
    Index setup_, count_, first_result_, width_;
    std::vector<Index> results_;
    Packs registers_;
    bool constant_;
};

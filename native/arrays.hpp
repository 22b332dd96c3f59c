// NumPy arrays as the loops take them, and the checks at the border with Python.
//
// nanobind checks an array's type, number of axes, order and writability, and never converts it. Each bound
// function checks all shapes and indices before it changes anything.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>

#include <cstdint>
#include <initializer_list>
#include <stdexcept>
#include <string>
#include <tuple>
#include <utility>

#include "vectors.hpp"

namespace nb = nanobind;

template <class T, size_t Axes>
using Array = nb::ndarray<T, nb::ndim<Axes>, nb::c_contig, nb::device::cpu>;
template <size_t Axes>
using Input = Array<const double, Axes>;
template <size_t Axes>
using Output = Array<double, Axes>;
template <size_t Axes>
using StridedInput = nb::ndarray<const double, nb::ndim<Axes>, nb::device::cpu>;
using Indices = Array<const std::int64_t, 1>;

constexpr Index ANY = -1;                     // in a shape: any size will do
constexpr Index MOST_STEPS = Index{1} << 60;  // so that sums of a few counters cannot overflow

template <class A>
Index size(const A& array, size_t axis = 0) {
    return static_cast<Index>(array.shape(axis));
}

// The address of the entry, or of the sub-array, at the leading indices.
template <class A, class... I>
auto* at(const A& array, I... indices) {
    Index offset = 0;
    size_t axis = 0;
    ((offset += indices * array.stride(axis++)), ...);
    return array.data() + offset;
}

// The row that holds a stream's values, where one row may serve all streams.
template <class A>
Index row_of(const A& array, Index stream) {
    return size(array) == 1 ? 0 : stream;
}

inline void require(bool condition, const char* message) {
    if (!condition) throw std::invalid_argument(message);
}

template <class A>
void require_shape(const char* name, const A& array, std::initializer_list<Index> shape) {
    size_t axis = 0;
    for (Index wanted : shape) {
        if (wanted != ANY && size(array, axis) != wanted)
            throw std::invalid_argument(std::string(name) + " has " + std::to_string(size(array, axis)) +
                                        " entries along axis " + std::to_string(axis) + ", not " +
                                        std::to_string(wanted));
        ++axis;
    }
    if (array.size() && reinterpret_cast<std::uintptr_t>(array.data()) % alignof(typename A::Scalar))
        throw std::invalid_argument(std::string(name) + " is not aligned in memory");
}

inline void require_indices(const char* name, const Indices& indices, Index count, Index least, Index end) {
    require_shape(name, indices, {count});
    for (Index i = 0; i < size(indices); ++i)
        if (*at(indices, i) < least || *at(indices, i) >= end)
            throw std::invalid_argument(std::string(name) + " holds an index that is out of range");
}

inline void require_counters(std::initializer_list<Index> counters) {
    for (Index counter : counters) require(0 <= counter && counter < MOST_STEPS, "a counter is out of range");
}

// Threads share a batch by taking its streams from `first` up to `last`.
inline void require_streams(Index first, Index last, Index batch) {
    require(0 <= first && first <= last && last <= batch, "the streams are not in the batch");
}

// Python passes a record as the tuple of its fields.
template <class Record, class Tuple>
Record from_fields(const Tuple& fields) {
    return std::apply([](const auto&... field) { return Record{field...}; }, fields);
}

// Add a function to a module. It converts no argument, and releases the GIL.
template <class Result, class... Arguments>
void bind(nb::module_& module, const char* name, Result (*function)(Arguments...)) {
    module.def(name, function, (static_cast<void>(sizeof(Arguments)), nb::arg().noconvert())...,
               nb::call_guard<nb::gil_scoped_release>());
}

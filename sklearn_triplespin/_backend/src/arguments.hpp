// Python objects to checked views. Whatever fails a check throws PythonError.
#pragma once

#include <Python.h>

#include <forward_list>
#include <string>

#include "views.hpp"

namespace triplespin {

// Python's error indicator is set. Thrown only while the GIL is held.
struct PythonError {
  virtual ~PythonError();  // gives the type one home, module.cpp, so that no loader has to look it up
};

[[noreturn]] inline void refuse(PyObject* type, const std::string& message) {
  PyErr_SetString(type, message.c_str());
  throw PythonError{};
}

inline void require(bool holds, const char* message) {
  if (!holds) refuse(PyExc_ValueError, message);
}

// Keeps an array alive and unresized.
struct Buffer : Py_buffer {
  Buffer(PyObject* object, int flags) {
    if (PyObject_GetBuffer(object, this, flags) < 0) throw PythonError{};
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() { PyBuffer_Release(this); }

  template <class T>
  bool holds() const {
    const char* codes = std::is_floating_point_v<T> ? "fd"
                        : std::is_signed_v<T>       ? "bhilq"
                                                    : "BHILQ";
    const char* code = format ? format : "B";
    if (*code == '@' || *code == '=' || *code == (PY_LITTLE_ENDIAN ? '<' : '>')) ++code;
    return itemsize == sizeof(T) && code[0] && !code[1] && std::strchr(codes, code[0]);
  }

  bool is_contiguous(int axis) const {
    return len == 0 || shape[axis] == 1 || strides[axis] == itemsize;
  }
};

// Takes the items of a tuple from left to right. Arrays must be aligned, and writable unless
// T is const; they stay in `held` until the call ends.
class Arguments {
 public:
  Arguments(PyObject* tuple, std::forward_list<Buffer>& held) : tuple_(tuple), held_(held) {
    if (!PyTuple_Check(tuple)) refuse(PyExc_TypeError, "expected a tuple");
  }

  bool at_end() const { return position_ == PyTuple_Size(tuple_); }
  void require_end() const {
    if (!at_end()) refuse(PyExc_TypeError, "too many arguments");
  }

  template <class T>
  bool next_holds() const { return Buffer(next(), PyBUF_RECORDS_RO).holds<T>(); }

  PyObject* take() {
    PyObject* const item = next();
    ++position_;
    return item;
  }

  // Returns whether there was a None to take.
  bool take_none() { return next() == Py_None && take(); }
  bool take_flag() { return checked(PyObject_IsTrue(take())); }
  Index take_integer() { return checked(PyLong_AsLongLong(take())); }
  double take_real() { return checked(PyFloat_AsDouble(take())); }
  const char* take_text() { return checked(PyUnicode_AsUTF8AndSize(take(), nullptr)); }
  Arguments take_tuple() { return {take(), held_}; }

  template <class T>
  const Buffer& take_strided(const char* name, int axes) {
    const Buffer& b =
        held_.emplace_front(take(), std::is_const_v<T> ? PyBUF_RECORDS_RO : PyBUF_RECORDS);
    if (!b.holds<T>()) refuse(PyExc_TypeError, std::string(name) + " has the wrong dtype");
    require_of(name, b.ndim == axes && b.shape && b.strides, " has the wrong number of axes");
    std::uintptr_t offsets = b.len ? reinterpret_cast<std::uintptr_t>(b.buf) : 0;
    for (int axis = 0; axis < axes; ++axis)
      if (b.shape[axis] > 1) offsets |= b.strides[axis];
    require_of(name, offsets % sizeof(T) == 0, " is not aligned");
    return b;
  }

  // This and all below need a contiguous last axis.
  template <class T>
  const Buffer& take_array(const char* name, int axes) {
    const Buffer& b = take_strided<T>(name, axes);
    require_of(name, b.is_contiguous(axes - 1), " is not contiguous along its last axis");
    return b;
  }

  template <class T>
  Rows<T> take_vector(const char* name) {
    const Buffer& b = take_array<T>(name, 1);
    return {static_cast<T*>(b.buf), 1, b.shape[0], 0};
  }

  template <class T>
  T* take_vector(const char* name, Index length) {
    const Rows<T> found = take_vector<T>(name);
    require_of(name, found.columns == length, " has the wrong length");
    return found.data;
  }

  template <class T>
  T* take_vector_or_none(const char* name, Index length) {
    return take_none() ? nullptr : take_vector<T>(name, length);
  }

  template <class T>
  Rows<T> take_matrix(const char* name) {
    const Buffer& b = take_array<T>(name, 2);
    return {static_cast<T*>(b.buf), b.shape[0], b.shape[1], b.strides[0] / Index(sizeof(T))};
  }

  template <class T>
  Rows<T> take_matrix(const char* name, Index rows, Index columns) {
    const Rows<T> found = take_matrix<T>(name);
    require_of(name, found.rows == rows && found.columns == columns, " has the wrong shape");
    return found;
  }

  // The indices and indptr that go with `data`.
  template <class I, class T>
  Csr<T, I> take_csr(Rows<const T> data) {
    const I* const indices = take_vector<const I>("indices", data.columns);
    const auto indptr = take_vector<const I>("indptr");
    return {data.data, indices, indptr.data, indptr.columns - 1, data.columns};
  }

 private:
  static void require_of(const char* name, bool holds, const char* fault) {
    if (!holds) refuse(PyExc_ValueError, std::string(name) + fault);
  }

  template <class T>
  static T checked(T converted) {
    if (PyErr_Occurred()) throw PythonError{};
    return converted;
  }

  PyObject* next() const {
    if (at_end()) refuse(PyExc_TypeError, "too few arguments");
    return PyTuple_GetItem(tuple_, position_);
  }

  PyObject* const tuple_;
  std::forward_list<Buffer>& held_;
  Py_ssize_t position_ = 0;
};

}  // namespace triplespin

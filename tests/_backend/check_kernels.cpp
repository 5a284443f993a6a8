// The routines against plain loops, on every instruction set of the CPU. It needs no Python.
#include <cstdio>
#include <random>
#include <tuple>

#include "cpu.hpp"

using namespace triplespin;

namespace {

std::mt19937 random_bits(0);
int passed = 0, failed = 0;

template <class T>
std::vector<T> uniform(Index size) {
  std::vector<T> values(size);
  for (T& value : values) value = T(std::uniform_real_distribution<>(-1, 1)(random_bits));
  return values;
}

void report(const char* name, bool holds) {
  ++(holds ? passed : failed);
  if (!holds) std::printf("FAILED: %s\n", name);
}

// The butterflies in the order that all back ends keep.
template <class T>
void hadamard(std::vector<T>& y, const std::uint8_t* signs) {
  const Index n = y.size();
  for (Index i = 0; i < n; ++i) y[i] = signs[i / 8] >> i % 8 & 1 ? -y[i] : y[i];
  for (Index h = 1; h < n; h *= 2)
    for (Index i = 0; i < n; ++i)
      if (!(i & h)) std::tie(y[i], y[i + h]) = std::pair<T, T>(y[i] + y[i + h], y[i] - y[i + h]);
}

template <class T>
void check(const Kernels<T>& kernels, Index n) {
  const Index d = n - 3;
  const double tolerance = 50 * std::numeric_limits<T>::epsilon() * std::sqrt(double(n));
  std::vector<std::uint8_t> signs(3 * n / 8);
  for (auto& byte : signs) byte = random_bits();
  const std::vector<T> x = uniform<T>(d), ones(n, 1);
  std::vector<T> y(n), out(2 * n), scratch(3 * n + kPatchRows * kPatchStride);
  for (Index i = 0; i < d; ++i) y[i] = x[i] / n;
  Blocks<T> matrix{{}, {}, nullptr, n, n};
  for (int i = 0; i < 3; ++i) {
    hadamard(y, &signs[i * n / 8]);
    matrix.signs[i] = {&signs[i * n / 8], 1, n / 8, 0};
  }
  const Rows<const T> row{x.data(), 1, d, d};
  const auto epilogue = [&](Activation f, Index width, Index count) {
    return Epilogue<T>{f, ones.data(), {out.data(), 1, width, width}, 0, count, 1, 0, n, nullptr, nullptr};
  };
  const auto near = [&](Index count, auto expected) {
    for (Index i = 0; i < count; ++i) {
      const double exact = expected(i);  // a long sum's rounding grows with its size
      if (!(std::abs(out[i] - exact) <= tolerance * std::max(1.0, std::abs(exact)))) return false;
    }
    return true;
  };

  kernels.transform.spin(row, matrix, epilogue(kLinear, n, n), scratch.data());
  report("spin, to the last bit", std::equal(y.begin(), y.end(), out.begin()));
  kernels.transform.spin(row, matrix, epilogue(kFourier, 2 * n, n), scratch.data());
  const double pi = std::acos(-1.0);
  report("waves", near(2 * n, [&](Index i) { return i < n ? std::cos(pi * y[i]) : std::sin(pi * y[i - n]); }));
  kernels.transform.spin(row, matrix, epilogue(kErf, n, n), scratch.data());
  report("erf", near(n, [&](Index i) { return std::erf(double(y[i])); }));
  kernels.transform.spin(row, matrix, epilogue(kVertex, 2, n), scratch.data());
  const Index best = std::max_element(y.begin(), y.end(), [](T a, T b) { return std::abs(a) < std::abs(b); }) - y.begin();
  std::uint32_t vertex;
  std::memcpy(&vertex, &out[1], sizeof vertex);
  report("vertex", vertex == best + (y[best] < 0 ? n : 0));

  const std::vector<T> w = uniform<T>(d * 64);
  kernels.transform.product(row, {w.data(), 1, d, 64}, epilogue(kLinear, 50, 50), scratch.data());
  report("product", near(50, [&](Index i) {
    double sum = 0;
    for (Index j = 0; j < d; ++j) sum += double(x[j]) * w[j * 64 + i];
    return sum;
  }));
  const Formula<T> formula{{{kSquaredGap, 0, d, nullptr}},
                           {{kMatern, 0, 0, T(1) / d, 1, 0}, {kRational, 0, 0, T(1) / d, 3, 0}, {kAdd, 1, 2, 1, 0, 0}}};
  kernels.transform.kernel_tile(row, {w.data(), 1, d, kPanelWidth<T>}, formula, {out.data(), 1, 30, 30}, scratch.data());
  report("kernel tile", near(30, [&](Index i) {
    double t = 0;
    for (Index j = 0; j < d; ++j) t += std::pow(double(x[j]) - w[j * kPanelWidth<T> + i], 2) / d;
    return (1 + std::sqrt(t)) * std::exp2(-std::sqrt(t)) + std::pow(1 + t, -3);
  }));
  const std::vector<T> columns = uniform<T>(5 * 100);
  std::vector<T> tall(100 * 7);
  kernels.transform.product_columns({columns.data(), 5, 100, 100}, {w.data(), 1, 5, 64},
                                    {kLinear, ones.data(), {tall.data(), 100, 7, 7}, 0, 7, 1, 0, n, nullptr, nullptr},
                                    scratch.data());
  for (Index i = 0; i < 100 * 7; ++i)
    for (Index j = 0; j < 5; ++j) tall[i] -= columns[j * 100 + i / 7] * w[j * 64 + i % 7];
  report("product of columns", std::all_of(tall.begin(), tall.end(), [&](T e) { return std::abs(e) <= tolerance; }));
  const std::int32_t indices[] = {3, 0}, indptr[] = {0, 2};
  kernels.transform.product_csr32({x.data(), indices, indptr, 1, 2}, {w.data(), d, 64, 64}, epilogue(kLinear, 50, 50));
  report("sparse product", near(50, [&](Index i) { return x[0] * w[3 * 64 + i] + x[1] * w[i]; }));
  kernels.transform.transpose({w.data(), 8, n / 8, 64}, {out.data(), n / 8, 8, 8});
  report("transpose", near(n, [&](Index i) { return w[i % 8 * 64 + i / 8]; }));

  const std::vector<double> v = uniform<double>(d + 1);
  std::vector<double> g(d + 1);
  double z, dot = v[d], weight = 0.01;
  for (Index j = 0; j < d; ++j) dot += v[j] * x[j];
  const double curvature = 1;
  const Pass<T> pass{row, {v.data(), 1, d + 1, 0}, &weight, {g.data(), 1, d + 1, 0}};
  kernels.logistic.in_type_of_x.hessian_product(pass, {&curvature, 1, 1, 0}, {&z, 1, 1, 0});
  std::copy(g.begin(), g.end(), out.begin());
  report("Hessian product", std::abs(z - dot) <= tolerance && near(d, [&](Index j) { return weight * dot * x[j]; }));
}

// Each of a block of centroids must be nearest to itself, and only its sign code leads there.
void check_clusters(const Kernels<float>& kernels, Index width) {
  const std::vector<float> centres = uniform<float>(kBlockPoints * width);
  std::vector<float> lengths(kBlockPoints);
  std::vector<std::uint8_t> signs(width / 8 * kBlockPoints);
  std::vector<std::int32_t> numbers(kBlockPoints + 1, kBlockPoints), found(kBlockPoints);
  for (int i = 0; i < kBlockPoints; ++i) {
    for (Index j = 0; j < width; ++j) {
      const float value = centres[i * width + j];
      signs[j / 8 * kBlockPoints + i % 16 * 4 + i / 16] |= (value < 0) << j % 8;
      lengths[i] = std::hypot(lengths[i], value);
    }
    numbers[i] = i;
  }
  const std::int32_t generation[] = {0, kBlockPoints};
  Cells cells{};
  cells.centres = {centres.data(), kBlockPoints, width, width};
  cells.first_clusters = generation, cells.generations = 1;
  cells.first_cells = numbers.data(), cells.clusters = kBlockPoints;
  cells.centroids = {{signs.data(), 1, Index(signs.size()), 0}, lengths.data()};
  kernels.search.assign(cells.centres, cells, found.data());
  report("clusters", std::equal(found.begin(), found.end(), numbers.begin()));
}

// Symmetric, with a diagonal that makes it positive definite.
template <class T>
std::vector<T> random_gram(Index n) {
  std::vector<T> gram = uniform<T>(n * n);
  for (Index i = 0; i < n; ++i)
    for (Index j = 0; j <= i; ++j) gram[i * n + j] = i == j ? n : gram[j * n + i];
  return gram;
}

template <class T>
double dot(const T* a, const double* b, Index n) {
  double sum = 0;
  for (Index i = 0; i < n; ++i) sum += a[i] * b[i];
  return sum;
}

// The two solvers must meet their problems' conditions of optimality to within this.
constexpr double kOptimal = 1e-6;

template <class T>
void check_box(const Kernels<T>& kernels, Index n) {
  const std::vector<T> gram = random_gram<T>(n);
  const std::vector<double> ridge(n, 1), lower(n, -0.1), upper(n, 0.05), b = uniform<double>(n);
  std::vector<double> a(n), residuals = b;
  bool optimal = kernels.box.descend_coordinates(
      {{gram.data(), n, n, n}, ridge.data(), lower.data(), upper.data(), a.data(), residuals.data()},
      kOptimal / 10, 1000 * n);
  for (Index i = 0; i < n; ++i) {
    const double residual = b[i] - dot(&gram[i * n], a.data(), n) - a[i];
    optimal &= lower[i] <= a[i] && a[i] <= upper[i];
    optimal &= (a[i] == upper[i] || residual <= kOptimal) && (a[i] == lower[i] || -residual <= kOptimal);
  }
  report("a quadratic in a box", optimal);
}

template <class T>
void check_lasso(const Kernels<T>& kernels, Index n) {
  const double threshold = 0.5;
  const std::vector<T> gram = random_gram<T>(n);
  const std::vector<double> start = uniform<double>(n), thresholds(n, threshold);
  std::vector<double> gradient = start, x(n);
  double falls[2];
  kernels.lasso.descend_gram({{gram.data(), n, n, n}, gradient.data(), thresholds.data(), x.data()}, {100, 0, 0, falls});
  bool optimal = true;
  for (Index i = 0; i < n; ++i) {
    const double slope = start[i] + dot(&gram[i * n], x.data(), n);
    optimal &= (x[i] != 0 ? std::abs(slope + std::copysign(threshold, x[i])) : std::abs(slope) - threshold) <= kOptimal;
  }
  report("lasso", optimal);
}

// One query against n points of as many features.
template <class T>
void check_scan(const Kernels<T>& kernels, Index n) {
  const std::vector<T> points = uniform<T>(n * n);
  const std::vector<double> query = uniform<double>(n);
  std::vector<Index> rows(n), ids(n);
  std::vector<double> scores(n), expected(n);
  for (Index i = 0; i < n; ++i) {
    ids[i] = i;
    for (Index j = 0; j < n; ++j) expected[i] += std::pow(query[j] - points[i * n + j], 2);
  }
  const PairList pairs{rows.data(), ids.data(), n};
  kernels.scan.score_pairs({{points.data(), n, n, n}, nullptr, {query.data(), 1, n, n}, {}}, pairs, scores.data());
  report("distances", std::equal(scores.begin(), scores.end(), expected.begin(),
                                 [](double a, double b) { return std::abs(a - b) <= 1e-12 * b; }));
  constexpr Index k = 5;
  std::vector<double> least(k, INFINITY);
  std::vector<Index> nearest(k, -1);
  kernels.scan.keep_nearest(expected.data(), pairs, {{least.data(), 1, k, k}, {nearest.data(), 1, k, k}});
  std::sort(ids.begin(), ids.end(), [&](Index a, Index b) { return expected[a] < expected[b]; });
  report("nearest", std::equal(nearest.begin(), nearest.end(), ids.begin()));
}

template <class T>
void check_all(const Kernels<T>& kernels) {
  for (Index n = 64; n <= 32768; n *= 2) check(kernels, n);
  for (Index n : {7, 64, 203}) check_box(kernels, n), check_lasso(kernels, n), check_scan(kernels, n);
}

}  // namespace

int main() {
  for (const auto& [name, set] : detect_instruction_sets()) {
    std::printf("%s\n", name);
    check_all(set->float32);
    check_all(set->float64);
    for (Index width : {64, 400, 1024}) check_clusters(set->float32, width);
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0;
}

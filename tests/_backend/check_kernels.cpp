// The baseline kernels against plain loops, for targets that have no Python to test with.
#include <cstdio>
#include <random>
#include <tuple>

#include "api.hpp"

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
    for (Index i = 0; i < count; ++i)
      if (!(std::abs(out[i] - expected(i)) <= tolerance)) return false;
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
  ++(std::equal(found.begin(), found.end(), numbers.begin()) ? passed : failed);
}

}  // namespace

int main() {
  for (Index n = 64; n <= 32768; n *= 2) {
    check(baseline::kKernels.float32, n);
    check(baseline::kKernels.float64, n);
  }
  for (Index width : {64, 400, 1024}) check_clusters(baseline::kKernels.float32, width);
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0;
}

"""The cost of each kernel, the paper's tables of Gram error, and Nystroem."""

from functools import partial
from pathlib import Path

import numpy as np
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, RationalQuadratic
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics.pairwise import rbf_kernel

from sklearn_triplespin import TripleSpinRandomFeatures, kernels
from sklearn_triplespin._structured import Projector, StructuredMatrix
from sklearn_triplespin._utils.typing import Array

from . import datasets
from .measure import best_times, save_plot, timed
from .results import table

# Data, kernel: the first k, sigma, then the paper's errors for "gaussian" and "hadamard".
# fmt: off
PAPER = {
    ("uspst", "rbf"): (256, 9.4338, [.0946, .0675, .0462, .0332, .0243, .0163],
                                    [.0801, .0587, .0363, .0283, .0213, .0147]),
    ("uspst", "angular"): (256, 1, [.0408, .0291, .0197, .0151, .0097, .0071],
                                   [.0337, .0234, .0161, .0116, .0082, .0058]),
    ("g50c", "rbf"): (64, 17.4734, [.0776, .0533, .0398, .0294, .0194, .0136],
                                   [.0746, .0545, .0365, .0259, .0187, .0128]),
    ("g50c", "angular"): (64, 1, [.1236, .0865, .0615, .0437, .0308, .0219],
                                 [.0950, .0675, .0475, .0336, .0238, .0168]),
}
# fmt: on


def bench_kernels(data: Path | None) -> None:
    """Time over that of "rbf" at 5000 x 784 -> 4096, on one thread."""
    v = np.linspace(0.5, 1.5, 784)
    cases = {
        "rbf": "rbf",
        "RBF, a length scale a feature": RBF(v),
        "exponential": "exponential",
        "Matern": Matern(),
        "RationalQuadratic": RationalQuadratic(),
        "DotProduct": DotProduct(),
        "angular": "angular",
        "arccos": "arccos",
        "ArcCosine(2)": kernels.ArcCosine(2),
        "Erf": kernels.Erf(),
        "SpectralMixture, 2 terms": kernels.SpectralMixture([1, 1], [v, -v], [v, v]),
        "NonStationaryMixture, 2 terms": kernels.NonStationaryMixture(
            [1, 1], [v, v], [-v, 2 * v], [1, 2]
        ),
        "laplacian": "laplacian",
        "Pointwise(np.tanh)": kernels.Pointwise(np.tanh),
    }
    ratios = []
    for dtype in np.float32, np.float64:
        X = np.random.default_rng(0).standard_normal((5000, 784), dtype) / 28
        models = [
            TripleSpinRandomFeatures(kernel=k, n_components=4096, n_jobs=1).fit(X)
            for k in cases.values()
        ]
        times = np.array(best_times(*(partial(model.transform, X) for model in models)))
        ratios.append(times / times[0])
    write = table("kernels", "float32", "float64")
    for name, *cells in zip(cases, *ratios, strict=True):
        write(name, *cells)


def _papers_error(Z: Array, K: Array, kernel: str) -> float:
    """Their angular kernel is (1 + ours) / 2, and their Gaussian features are complex."""
    if kernel == "angular":
        return float(np.linalg.norm(Z @ Z.T - K) / np.linalg.norm(1 + K))
    cosines, sines = np.split(Z, 2, axis=1)
    mixed = sines @ cosines.T
    return float(
        np.hypot(np.linalg.norm(Z @ Z.T - K), np.linalg.norm(mixed - mixed.T)) / np.linalg.norm(K)
    )


def _literal_features(X: Array, kernel: str, sigma: float, k: int, seed: int) -> Array:
    """From the paper's own matrix: without our row lengths and ripple, which remove its bias."""
    matrix = StructuredMatrix.draw("hadamard", k, X.shape[1], None, np.random.RandomState(seed))
    Y = Projector(matrix, X.dtype).forward(X, np.empty((len(X), k), X.dtype), None)
    waves = [np.sign(Y)] if kernel == "angular" else [np.cos(Y / sigma), np.sin(Y / sigma)]
    return np.hstack(waves) / k**0.5


def bench_paper_gram(data: Path | None) -> None:
    """Gram error measured the paper's way, mean of 10 runs (ours / the paper's). z is the
    largest gap, in standard errors of the difference of two such means."""
    write = table("paper_gram", *(f"{2**i} k" for i in range(6)), "z")
    with save_plot("paper_gram", 2, 2) as axes:
        for ax, ((name, kernel), (first, sigma, *published)) in zip(
            axes, PAPER.items(), strict=True
        ):
            X, counts = (datasets.matlab(data, name).astype(np.float32), first * 2 ** np.arange(6))
            gamma = 0.5 / sigma**2 if kernel == "rbf" else None
            model = TripleSpinRandomFeatures(kernel=kernel, gamma=gamma)
            K = model.fit(X).exact_kernel(X)
            for structure, theirs in zip(
                ("gaussian", "hadamard", "literal"), [*published, published[1]], strict=True
            ):
                errors = np.empty((6, 10))
                for i, seed in np.ndindex(errors.shape):
                    width = counts[i] * (2 if kernel == "rbf" else 1)
                    model.set_params(
                        structure=structure, n_components=width, random_state=10 * i + seed
                    )
                    if structure == "literal":
                        Z = _literal_features(X, kernel, sigma, int(counts[i]), 10 * i + seed)
                    else:
                        Z = model.fit_transform(X)
                    errors[i, seed] = _papers_error(Z, K, kernel)
                means = errors.mean(axis=1)
                spread = np.std(errors / means[:, None], ddof=6) * (2 / 10) ** 0.5
                cells = zip(means, theirs, strict=True)
                write(
                    f"{name}, {kernel}, {structure}",
                    *cells,
                    float(np.abs(theirs / means - 1).max() / spread),
                )
                (line,) = ax.loglog(counts, means, "-", label=structure)
                ax.loglog(counts, theirs, "x", color=line.get_color(), label="the paper's")
            ax.set(title=f"{name}, {kernel}", xlabel="projections", ylabel="Gram error")
        axes[0].legend()


def bench_nystroem(data: Path | None) -> None:
    """RBF features of USPS and of 20000 Fashion-MNIST images, float32, default threads:
    seconds to fit and transform, Gram error, and accuracy of RidgeClassifier(0.1)."""
    splits = {"USPS": datasets.usps(data), "Fashion-MNIST": datasets.fashion_mnist(data)}
    write = table("nystroem", "seconds", "Gram error", "accuracy")
    with save_plot("nystroem", 2, 2) as axes:
        for i, (name, (X, X_test, y, y_test)) in enumerate(splits.items()):
            X, X_test, y = (X[:20000].astype(np.float32), X_test.astype(np.float32), y[:20000])
            gamma = float(1 / (X.shape[1] * X.var()))
            K = rbf_kernel(X_test[:1000], gamma=gamma)
            for kind in TripleSpinRandomFeatures, RBFSampler, Nystroem:
                results = []
                # Nystroem's decomposition at 4096 takes a minute.
                for width in (64, 256, 1024, 4096)[: 3 if kind is Nystroem else 4]:
                    features = kind(gamma=gamma, n_components=width, random_state=0)
                    seconds, Z = timed(partial(features.fit_transform, X))
                    Z_test = features.transform(X_test)
                    error = np.linalg.norm(K - Z_test[:1000] @ Z_test[:1000].T) / np.linalg.norm(K)
                    results.append(
                        (
                            seconds,
                            float(error),
                            RidgeClassifier(0.1).fit(Z, y).score(Z_test, y_test),
                        )
                    )
                    write(f"{name}, {kind.__name__}, width {width}", *results[-1])
                seconds, errors, accuracies = np.transpose(results)
                axes[2 * i].loglog(seconds, errors, "o-", label=kind.__name__)
                axes[2 * i + 1].semilogx(seconds, accuracies, "o-")
            for ax, label in zip(axes[2 * i :], ("Gram error", "test accuracy"), strict=False):
                ax.set(
                    title=f"{name}, widths 64 to 4096",
                    xlabel="seconds for the features",
                    ylabel=label,
                )
        axes[0].legend()

"""The kernel machines against SVC and KernelRidge, with fit and predict timed together."""

import itertools
import pickle
import warnings
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

from sklearn_triplespin import TripleSpinKernelClassifier, TripleSpinKernelRidge
from sklearn_triplespin._utils.typing import Array

from . import datasets, problems
from .datasets import MissingDataError, Split
from .measure import in_new_process, in_turns, peak_resident_mib, save_plot, timed
from .results import table


class Setting(NamedTuple):
    C: float
    gamma_multiple: float  # of gamma="scale"
    n_components: int


# What `svc_settings` chose for each loss on Fashion-MNIST; for "squared", on its first split.
CHOSEN = {
    "squared": Setting(C=3, gamma_multiple=2, n_components=49152),
    "squared_hinge": Setting(C=3, gamma_multiple=2, n_components=65536),
}
# What it chooses from, and the training images that it holds out to do so.
C_GRID, GAMMA_GRID, WIDTH_GRID = (1, 3, 10), (1, 2, 3), (32768, 49152, 65536)
# On one split, the best settings differ by less than chance does.
HELD_OUT_ROWS, HELD_OUT_SPLITS = 10000, 3

THREADS = 2
SVC_C, SVC_CACHE_MIB = 10, 4000
# The points of the plot. scikit-learn's SVC takes minutes on all rows, so it gets subsets.
PLOT_WIDTHS = 8192, 16384, 32768, 65536
PLOT_MAP_WIDTHS = {Nystroem: (512, 1024, 2048), RBFSampler: (1024, 2048, 4096)}
PLOT_SVC_ROWS = 2500, 5000, 10000, 20000


class Result(NamedTuple):
    fit_seconds: float
    predict_seconds: float
    accuracy: float
    peak_mib: float  # resident, beyond the data and the imports
    saved_mib: float
    n_iter: int
    converged: bool

    @property
    def seconds(self) -> float:
        return self.fit_seconds + self.predict_seconds


def _measure_here(model: Any, X: Array, X_test: Array, y: Array, y_test: Array) -> Result:
    before = peak_resident_mib()
    with threadpool_limits(THREADS), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = timed(partial(model.fit, X, y))[0]
        predict, labels = timed(partial(model.predict, X_test))
    return Result(
        fit,
        predict,
        accuracy=float(np.mean(labels == y_test)),
        peak_mib=peak_resident_mib() - before,
        saved_mib=len(pickle.dumps(model)) / 2**20,
        n_iter=int(np.max(getattr(model, "n_iter_", 0))),
        converged=not any(issubclass(w.category, ConvergenceWarning) for w in caught),
    )


def _measure(model: Any, split: Split) -> Result:
    return in_new_process(partial(_measure_here, model), split)


def _fashion(data: Path | None, n_rows: int | None = None) -> Split:
    """The first n_rows training images, and all test images."""
    X, X_test, y, y_test = datasets.fashion_mnist(data)
    return X[:n_rows], X_test, y[:n_rows], y_test


def _gamma_scale(X: Array) -> float:
    return float(1 / (X.shape[1] * X.var()))


def _classifier(X: Array, loss: str, C: float, gamma_multiple: float, width: int | str) -> Any:
    gamma = gamma_multiple * _gamma_scale(X)
    return TripleSpinKernelClassifier(
        C, gamma=gamma, loss=loss, n_components=width, n_jobs=THREADS, random_state=0
    )


@cache
def _ours(data: Path | None, loss: str, width: int | str) -> Result:
    split, chosen = _fashion(data), CHOSEN[loss]
    return _measure(_classifier(split[0], loss, chosen.C, chosen.gamma_multiple, width), split)


@cache
def _intelex(data: Path | None) -> Result:
    if not find_spec("sklearnex"):
        raise MissingDataError("the peer, scikit-learn-intelex, is not installed")
    from sklearnex.svm import SVC as IntelexSVC

    return _measure(IntelexSVC(C=SVC_C, cache_size=SVC_CACHE_MIB, n_jobs=THREADS), _fashion(data))


def _libsvm(data: Path | None, n_rows: int | None = None) -> Result:
    return _measure(SVC(C=SVC_C, cache_size=SVC_CACHE_MIB), _fashion(data, n_rows))


def _choose(loss: str, splits: list[Split]) -> Setting:
    """First C and gamma at the least width, then the width."""

    @cache
    def accuracy(setting: Setting) -> float:
        results = [_measure(_classifier(split[0], loss, *setting), split) for split in splits]
        seconds, mean = np.mean([(result.seconds, result.accuracy) for result in results], axis=0)
        table("svc_settings", "seconds", "accuracy")(f"{loss}, {setting}", seconds, f"{mean:.4f}")
        return float(mean)

    grid = itertools.product(C_GRID, GAMMA_GRID, WIDTH_GRID[:1])
    best = max(itertools.starmap(Setting, grid), key=accuracy)
    return max((best._replace(n_components=width) for width in WIDTH_GRID), key=accuracy)


def bench_svc_settings(data: Path | None) -> None:
    """Chooses each loss's settings on held-out parts of Fashion-MNIST's training set."""
    X, _, y, _ = _fashion(data)
    seeds = range(HELD_OUT_SPLITS)
    splits = [train_test_split(X, y, test_size=HELD_OUT_ROWS, random_state=seed) for seed in seeds]
    for loss in CHOSEN:
        print(f"chosen for {loss}: {_choose(loss, splits)}")


def _compare_on_fashion(data: Path | None, name: str, peer_name: str, peer: Result) -> None:
    def report(label: str, result: Result) -> None:
        label += "" if result.converged else ", not converged"
        times, sizes = (
            (result.seconds, peer.seconds / result.seconds),
            (result.peak_mib, result.saved_mib),
        )
        write(label, *times, f"{result.accuracy:.4f}", *sizes)

    write = table(name, "seconds", "speed-up", "accuracy", "peak MiB", "saved MiB")
    report(peer_name, peer)
    for loss, chosen in CHOSEN.items():
        for width in "auto", chosen.n_components:
            report(f"{loss}, n_components={width}", _ours(data, loss, width))


def bench_svc_fashion(data: Path | None) -> None:
    """Fashion-MNIST in float32 on two threads, against scikit-learn-intelex's SVC.
    The peak is resident memory beyond the data."""
    _compare_on_fashion(data, "svc_fashion", "scikit-learn-intelex's SVC", _intelex(data))


def bench_svc_libsvm(data: Path | None) -> None:
    """The same against scikit-learn's own SVC, which has one thread and takes 8 minutes."""
    _compare_on_fashion(data, "svc_libsvm", "scikit-learn's SVC", _libsvm(data))


def _fit_and_predict(model: Any, split: Split) -> Array:
    X, X_test, y, _ = split
    return model.fit(X, y).predict(X_test)


@threadpool_limits.wrap(limits=1)
def bench_kin40k(data: Path | None) -> None:
    """Regression on 20000 rows of 8 features, tested on the next 4000, on one thread.
    The error is the root mean square. KernelRidge takes about 10 GiB."""
    split, options = datasets.kin40k(data), {"alpha": 0.01, "kernel": "rbf", "gamma": 0.2}
    models = KernelRidge(**options), TripleSpinKernelRidge(**options, n_jobs=1, random_state=0)
    (peer, theirs), (own, ours) = in_turns(*(partial(_fit_and_predict, m, split) for m in models))
    errors = (f"{root_mean_squared_error(split[3], found):.4f}" for found in (theirs, ours))
    write = table("kin40k", "its seconds", "speed-up", "its error", "our error")
    write("kin40k, Gaussian", peer, peer / own, *errors)


@threadpool_limits.wrap(limits=THREADS)
def bench_svc_defaults(data: Path | None) -> None:
    """Both sides at their defaults, but for SVC's large cache. Ours has two threads, and SVC can
    use only one."""
    write = table("svc_defaults", "its seconds", "speed-up", "its accuracy", "our accuracy")
    for name, split in problems.classification_splits(data):
        models = SVC(cache_size=SVC_CACHE_MIB), TripleSpinKernelClassifier(random_state=0)
        jobs = (partial(_fit_and_predict, model, split) for model in models)
        (peer, theirs), (own, ours) = in_turns(*jobs)
        scores = (f"{np.mean(found == split[3]):.4f}" for found in (theirs, ours))
        write(name, peer, peer / own, *scores)


def bench_kernel_scaling(data: Path | None) -> None:
    """An epoch on 32768 features of Fashion-MNIST, as the mean of a fit of three, and the
    peak of resident memory beyond the data."""
    write = table("kernel_scaling", "s an epoch", "peak MiB", "MiB of X")
    for loss, chosen in CHOSEN.items():
        figures = []
        for n_rows in 6000, 60000:
            X, *_ = split = _fashion(data, n_rows)
            model = _classifier(X, loss, chosen.C, chosen.gamma_multiple, 32768)
            # This tol is out of reach, and yet keeps the solver in float32.
            result = _measure(model.set_params(tol=1e-3, max_iter=3), split)
            figures.append((result.fit_seconds / result.n_iter, result.peak_mib, X.nbytes / 2**20))
            write(f"{loss}, {n_rows} rows", *figures[-1])
        write(f"{loss}, growth", *np.divide(figures[1], figures[0]))


def _map_and_ridge(data: Path | None, kind: type, width: int) -> Result:
    split = _fashion(data)
    features = kind(gamma=_gamma_scale(split[0]), n_components=width, random_state=0)
    return _measure(make_pipeline(features, RidgeClassifier(alpha=0.1, copy_X=False)), split)


def bench_svc_plot(data: Path | None) -> None:
    """Accuracy against time on Fashion-MNIST. A point's size is its width, or SVC's rows."""
    curves = {"scikit-learn-intelex's SVC": {60000: _intelex(data)}}
    curves["scikit-learn's SVC, on subsets"] = {n: _libsvm(data, n) for n in PLOT_SVC_ROWS}
    for kind, widths in PLOT_MAP_WIDTHS.items():
        curves[f"{kind.__name__} and ridge"] = {w: _map_and_ridge(data, kind, w) for w in widths}
    for loss, chosen in CHOSEN.items():
        widths = sorted({*PLOT_WIDTHS, chosen.n_components})
        curves[f"ours, {loss}"] = {width: _ours(data, loss, width) for width in widths}
    write = table("svc_plot", "seconds", "accuracy")
    with save_plot("kernel_machines") as (ax,):
        for name, curve in curves.items():
            for size, result in curve.items():
                write(f"{name}, {size}", result.seconds, f"{result.accuracy:.4f}")
            points = [(result.seconds, result.accuracy) for result in curve.values()]
            ax.semilogx(*np.transpose(points), "o-", label=name)
        ax.set(xlabel="seconds to fit and predict", ylabel="test accuracy", title="Fashion-MNIST")
        ax.legend(fontsize="x-small")

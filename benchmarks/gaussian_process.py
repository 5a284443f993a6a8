"""The Gaussian process at its defaults, against boosting and two other kernel methods.

A job is ``fit`` and ``predict`` on two threads, ours with deviations. Errors and negative log
likelihoods are for y divided by its deviation.
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import gmean, norm
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from sklearn_triplespin import TripleSpinGaussianProcessRegressor
from sklearn_triplespin._utils.typing import Array

from . import regression_tables as tables
from .measure import best_times, in_new_process, peak_resident_mib, timed
from .regression_tables import Table
from .results import at_least, record, span

THREADS, SEEDS = 2, (0, 1, 2)
# The seconds after which a slow peer is stopped.
LIMIT = 60
# The training rows of the smaller tables.
SMALL_ROWS = 400, 3000
# From a table to the means and, if there are any, the deviations at its test rows.
Job = Callable[[Table], tuple[Array, Array | None]]


class Score(NamedTuple):
    seconds: float
    error: float
    nll: float = np.nan
    # Of the 90% intervals.
    coverage: float = np.nan


def ours(table: Table, seed: int = 0) -> tuple[Array, Array]:
    model = TripleSpinGaussianProcessRegressor(random_state=seed).fit(table.X, table.y)
    return model.predict(table.X_test, return_std=True)


def hist_boosting(table: Table) -> tuple[Array, None]:
    model = HistGradientBoostingRegressor(random_state=0).fit(table.X, table.y)
    return model.predict(table.X_test), None


def catboost(table: Table, seed: int = 0) -> tuple[Array, None]:
    from catboost import CatBoostRegressor

    quiet = {"verbose": False, "allow_writing_files": False}
    model = CatBoostRegressor(thread_count=THREADS, random_seed=seed, **quiet)
    return model.fit(table.X, table.y).predict(table.X_test), None


def gpboost(table: Table) -> tuple[Array, Array]:
    """Vecchia's approximation with 30 neighbours, and a Matern scale for each feature."""
    from gpboost import GPModel

    options = {"cov_function": "matern_ard", "gp_approx": "vecchia", "num_neighbors": 30}
    model = GPModel(gp_coords=table.X, num_parallel_threads=THREADS, **options)
    model.fit(y=table.y)
    found = model.predict(gp_coords_pred=table.X_test, predict_var=True)
    return found["mu"], np.sqrt(found["var"])


def xrfm(table: Table) -> tuple[Array, None]:
    """It needs rows for validation, and gets a tenth. It plans for two thirds of the limit."""
    from xrfm import xRFM

    X, y, X_test = (part.astype(np.float32) for part in table[:3])
    held = np.arange(len(y)) % 10 == 0
    options = {"time_limit_s": 2 * LIMIT / 3, "random_state": 0, "verbose": False}
    model = xRFM(device="cpu", n_threads=THREADS, **options)
    model.fit(X[~held], y[~held], X[held], y[held])
    return np.ravel(model.predict(X_test)), None


def score(job: Job, table: Table) -> Score:
    with threadpool_limits(THREADS):
        seconds, (mean, deviation) = timed(partial(job, table))
    errors, unit = table.y_test - mean, table.y.std()
    found = Score(seconds, float(np.sqrt(np.mean(errors**2)) / unit))
    if deviation is None:
        return found
    return found._replace(
        nll=float(-norm.logpdf(errors / unit, scale=deviation / unit).mean()),
        coverage=float(np.mean(abs(errors) < norm.ppf(0.95) * deviation)),
    )


def _warmed_score(job: Job, *arrays: Array) -> Score:
    """After a small job, which pays for imports."""
    with warnings.catch_warnings(action="ignore"):
        job(Table(*arrays).cut(100, 10))
        return score(job, Table(*arrays))


def _against_catboost(name: str, table: Table, seeds: tuple[int, ...]) -> None:
    """The two take turns. Times are the least over the seeds, and all else is the mean."""
    runs = np.array(
        [[_warmed_score(partial(job, seed=s), *table) for job in (ours, catboost)] for s in seeds]
    )
    seconds, (own, peer) = runs[:, :, 0].min(axis=0), map(Score._make, runs.mean(axis=0))
    figures = {"rows": len(table.y), "our seconds": seconds[0], "speed-up": seconds[1] / seconds[0]}
    figures |= {"our error": own.error, "its error": peer.error}
    if name != "friedman":  # whose test rows have no noise
        figures |= {"NLL": own.nll, "coverage": own.coverage}
    record("gaussian_process", name, figures)


def bench_gaussian_process_tables(data: Path | None) -> None:
    """Six tables of 13500 to 44000 training rows, against CatBoost at its defaults."""
    for name in tables.SIX:
        _against_catboost(name, tables.real(data, name), SEEDS)


def _peak_mib(*arrays: Array) -> float:
    before = peak_resident_mib()
    score(ours, Table(*arrays))
    return peak_resident_mib() - before


def bench_gaussian_process_large(data: Path | None) -> None:
    """Larger tables, with 2000 test rows. Friedman's error is against the truth. The peak is
    resident memory beyond the data."""
    for name, load in tables.large(data).items():
        _against_catboost(name, load(), SEEDS[:1])
    peak = in_new_process(_peak_mib, tables.winds())
    record("gaussian_process_memory", "winds", {"peak MiB": peak})


def _with_bad_targets(table: Table) -> Table:
    """One training target in fifty is multiplied by ten."""
    return table._replace(y=table.y * np.where(np.arange(len(table.y)) % 50, 1, 10))


def _against_hist_boosting(label: str, named: dict[str, Table]) -> None:
    results = []
    for name, table in named.items():
        own, peer = score(ours, table), score(hist_boosting, table)
        results.append((own.error / peer.error, own.coverage, peer.seconds / own.seconds))
        print(name, *results[-1], own.seconds)
    ratios, coverages, speed_ups = np.transpose(results)
    figures = {"tables": len(named), "mean error ratio": gmean(ratios), "worst": ratios.max()}
    figures |= {"least coverage": coverages.min(), "speed-up": span(speed_ups)}
    record("gaussian_process_small", label, figures)


def bench_gaussian_process_small(data: Path | None) -> None:
    """Smaller tables: our error over that of HistGradientBoostingRegressor at its defaults."""
    real = {
        f"{name}, {n} rows": tables.real(data, name).cut(n)
        for name in (*tables.SIX, "sgemm")
        for n in SMALL_ROWS
    }
    _against_hist_boosting("real", real | {"diabetes": tables.diabetes()})
    for label, names in ("synthetic", tables.SYNTHETIC), ("made for trees", tables.FOR_TREES):
        made = {
            f"{name}, {n} rows": tables.generated(name, n) for name in names for n in SMALL_ROWS
        }
        _against_hist_boosting(label, made)
    spoilt = {name: tables.real(data, name).cut(SMALL_ROWS[-1]) for name in ("pol", "california")}
    _against_hist_boosting("bad targets", {k: _with_bad_targets(v) for k, v in spoilt.items()})


@threadpool_limits.wrap(limits=THREADS)
def bench_gaussian_process_rates(data: Path | None) -> None:
    """Rows that are predicted in a second, in a batch of 1500."""
    columns = "means", "with deviations", "boosting's means"
    cases = {
        "california": tables.real(data, "california"),
        "kin40k": tables.real(data, "kin40k"),
        "california, 2000 rows": tables.real(data, "california").cut(2000),
        "friedman, 200000 rows": tables.friedman(200_000),
    }
    for name, (X, y, X_test, _) in cases.items():
        model, Q = TripleSpinGaussianProcessRegressor(random_state=0).fit(X, y), X_test[:1500]
        peer = HistGradientBoostingRegressor(random_state=0).fit(X, y)
        calls = model.predict, partial(model.predict, return_std=True), peer.predict
        times = best_times(*(partial(call, Q) for call in calls))
        rates = dict(zip(columns, len(Q) / np.array(times), strict=True))
        record("gaussian_process_rates", name, {"neighbours": model.n_neighbors_} | rates)


def _standardised(table: Table) -> Table:
    scaler, mean, unit = StandardScaler().fit(table.X), table.y.mean(), table.y.std()
    X, X_test = scaler.transform(table.X), scaler.transform(table.X_test)
    return Table(X, (table.y - mean) / unit, X_test, (table.y_test - mean) / unit)


def bench_gaussian_process_peers(data: Path | None) -> None:
    """GPBoost and xRFM on standardised tables, each in a new process that is stopped at a limit."""
    for name in "pol", "california":
        for n_rows in 2000, None:
            table = _standardised(tables.real(data, name).cut(n_rows))
            for label, job in {"ours": ours, "GPBoost": gpboost, "xRFM": xrfm}.items():
                found = in_new_process(partial(_warmed_score, job), table, LIMIT)
                figures = {label: found[:2] if found else at_least(LIMIT)}
                record("gaussian_process_peers", f"{name}, {len(table.y)} rows", figures)

"""What a search has found, in the form of a grid search's ``cv_results_``."""

from typing import Any

import numpy as np

from .._utils.typing import Array
from .grid import Setting, SettingGrid
from .search import SettingSearch


def _parameters(grid: SettingGrid, setting: Setting, penalty_name: str) -> dict[str, Any]:
    """Without gamma, if the kernel has none."""
    penalty, gamma = grid.values(setting)
    values = {penalty_name: penalty, "gamma": gamma}
    return {name: value for name, value in values.items() if value is not None}


def _split_scores(search: SettingSearch, n_splits: int) -> Array:
    """A row for each split and a column for each setting, with NaN where it was not tried."""
    scores = np.full((n_splits, len(search.records)), np.nan)
    for column, record in zip(scores.T, search.records.values(), strict=True):
        column[list(record.evaluations)] = record.scores()
    return scores


def cv_results(search: SettingSearch, penalty_name: str, n_splits: int) -> dict[str, Any]:
    """In the order in which the settings came up."""
    records, ranked = search.records, search.ranked()
    params = [_parameters(search.grid, setting, penalty_name) for setting in records]
    scores = _split_scores(search, n_splits)
    means = np.array([search.mean_score(setting) for setting in records])
    variances = np.ma.masked_invalid((scores - means) ** 2).mean(axis=0)
    return {
        "params": params,
        **{f"param_{name}": np.array([own[name] for own in params]) for name in params[0]},
        **{f"split{number}_test_score": row for number, row in enumerate(scores)},
        "mean_test_score": means,
        "std_test_score": np.sqrt(variances.filled(np.nan)),
        "rank_test_score": np.array([ranked.index(setting) + 1 for setting in records], np.int32),
        "n_train_rows": np.array([record.n_rows for record in records.values()]),
    }

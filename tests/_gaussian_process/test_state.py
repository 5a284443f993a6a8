"""Every kind of posterior is saved and loaded, and a damaged one is refused."""

import copy
import pickle
import pickletools

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from tests._gaussian_process.problems import KINDS, fitted, given, problem
from tests.common.models import leaves


def results(model, X):
    Q = 0.9 * X[:4]
    return np.concatenate([*model.predict(Q, return_cov=True), model.sample_y(Q)], axis=None)


@pytest.mark.parametrize("kind", KINDS)
def test_round_trips(kind, tmp_path):
    skops = pytest.importorskip("skops.io")
    model, X, _ = fitted(kind)
    pickled, saved = pickle.dumps(model), skops.dumps(model)
    names = skops.get_untrusted_types(data=saved)
    strings = [s for _, s, _ in pickletools.genops(pickled) if isinstance(s, str)]
    assert not [name for name in names + strings if name.startswith("sklearn_triplespin._")]
    joblib.dump(model, tmp_path / "model")
    mapped, expected = joblib.load(tmp_path / "model", mmap_mode="r"), results(model, X)
    for loaded in pickle.loads(pickled), skops.loads(saved, trusted=names), mapped:
        assert_array_equal(results(loaded, X), expected)
        if X.shape[0] < 200:
            assert loaded.log_marginal_likelihood() == model.log_marginal_likelihood()


def damaged(value):
    yield from ("other", ...)
    if isinstance(value, np.ndarray):
        yield from (value[None], value.astype(complex))
        yield from (value[:-1], value * np.float32("nan")) if value.size else ()
    elif isinstance(value, int | float):
        yield -1 if isinstance(value, int) else np.nan


@pytest.mark.parametrize("kind", ["blend", "inducing", "learnt", "learnt, local", "sparse"])
def test_damaged_state_is_refused(kind):
    model = fitted(kind)[0]
    state = copy.deepcopy(model.__getstate__())
    state = {k: v for k, v in state.items() if k not in [*model.get_params(), "_sklearn_version"]}
    blank, accepted = clone(model), []
    for holder, key in list(leaves(state)):
        value = holder[key]
        for wrong in damaged(value):
            holder[key] = wrong
            if wrong is ...:
                del holder[key]
            try:
                copy.copy(blank).__setstate__(dict(state))
                accepted.append((key, wrong))
            except ValueError as error:
                assert "inconsistent" in str(error), (key, wrong)  # noqa: PT017
            holder[key] = value
    assert accepted == []


@pytest.mark.parametrize("key", ["_alpha", "scales", "noise", "calibration"])
def test_a_negative_variance_is_refused(key):
    model = fitted("learnt")[0]
    state = copy.deepcopy(model.__getstate__())
    next(holder for holder, name in leaves(state) if name == key)[key][0] = -1
    with pytest.raises(ValueError, match=f"inconsistent: '{key}'"):
        clone(model).__setstate__(state)


def test_a_later_fit_keeps_no_rows_of_an_earlier_one():
    model = given(n_neighbors=3).fit(*problem(10)).fit(*problem(8193))
    assert not {"X_train_", "y_train_", "_alpha"} & model.__getstate__().keys()

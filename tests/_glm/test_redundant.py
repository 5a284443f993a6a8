"""Columns that depend on others up to rounding, without a penalty."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.linalg import LinAlgWarning
from scipy.special import expit
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks.measure import peak_bytes
from sklearn_triplespin import NewtonSketchLogisticRegression as Classifier
from tests._glm.problems import assert_same

rng = np.random.RandomState(0)
Z = rng.randn(2000, 5)
y = (rng.rand(2000) < expit(Z[:, 0] - Z[:, 1])).astype(int)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_wide_float32_columns_of_low_rank(form, intercept, n_classes):
    X = Z[:200] @ np.random.RandomState(1).randn(5, 400)
    labels = y[:200] + (n_classes - 2) * (np.arange(200) % 2)
    options = {"C": np.inf, "fit_intercept": intercept, "warm_start": True}
    model = Classifier(**options).fit(form(X.astype(np.float32)), labels)
    expected = Classifier(**options).fit(Z[:200], labels).decision_function(Z[:200])
    np.testing.assert_allclose(model.decision_function(X), expected, atol=1e-3)
    assert np.linalg.norm(model.coef_) < 0.2
    assert model.fit(form(X.astype(np.float32)), labels).n_iter_ == 1


def test_float32_columns_that_were_widened():
    exact = np.column_stack([Z, Z[:, 0] + Z[:, 1], np.arange(2000) % 6])
    frame = pd.DataFrame(exact.astype(np.float32)).astype({6: int})
    assert_same(Classifier(C=np.inf).fit(frame, y), Classifier(C=np.inf).fit(exact, y), atol=1e-4)


def test_large_integers_keep_the_signal_in_their_difference():
    first, difference = np.round(3e6 * Z[:, 2]), (Z[:, 0] > Z[:, 1]).astype(float)
    model = Classifier(C=np.inf).fit(np.column_stack([first, first + difference]), y)
    expected = Classifier(C=np.inf).fit(np.column_stack([first, difference]), y)
    assert model.coef_[0, 1] == pytest.approx(expected.coef_[0, 1], rel=1e-3)


def test_rounding_inherited_from_an_offset_is_warned_of():
    X = StandardScaler().fit_transform(np.column_stack([Z, Z[:, 0] + 273.15]).astype(np.float32))
    with pytest.warns(LinAlgWarning, match=r"columns \[0 5\].*lower C") as caught:
        Classifier(C=np.inf).fit(X, y)
    assert caught[0].filename == __file__


def test_many_categories_need_no_square_array():
    categories = np.random.RandomState(0).randint(1000, size=(20000, 2))
    X, labels = OneHotEncoder().fit_transform(categories), np.tile(y, 10)
    assert peak_bytes(lambda: Classifier(C=np.inf).fit(X, labels))[0] < 2000**2 * 8 / 2

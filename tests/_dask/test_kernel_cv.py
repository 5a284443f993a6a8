"""The search's folds on a cluster, and probabilities from chunks."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_triplespin import (
    TripleSpinKernelClassifier,
    TripleSpinKernelClassifierCV,
    TripleSpinKernelRidgeCV,
)
from tests._dask.layouts import da

pytestmark = pytest.mark.xdist_group("dask")
X = np.random.default_rng(0).normal(size=(200, 3))
Y = X.argmax(axis=1)


def own_score(model, X, y):
    return model.score(X, y)


@pytest.mark.parametrize(
    "model",
    [
        TripleSpinKernelClassifierCV(Cs=[1, 10], gammas=[0.1, 1], cv=2, scoring=own_score),
        TripleSpinKernelRidgeCV(alphas=[0.01, 0.1, 1], gammas=[0.1, 1], cv=2),
    ],
)
def test_a_cluster_takes_the_folds(cluster, model):
    expected = model.fit(X, Y).cv_results_["mean_test_score"]
    with cluster.as_current(), joblib.parallel_config("dask", client=cluster, n_jobs=-1):
        model.fit(X, Y)
    assert_allclose(model.cv_results_["mean_test_score"], expected)


@pytest.mark.usefixtures("local")
def test_probabilities_from_chunks():
    model = TripleSpinKernelClassifier(probability=True, random_state=0)
    expected, chunks = model.fit(X, Y).predict_proba(X), da.from_array(X, (70, -1))
    found = model.fit(chunks, da.from_array(Y, 70)).predict_proba(chunks)
    assert found.shape == expected.shape
    assert_allclose(found.compute(), expected, atol=1e-6)

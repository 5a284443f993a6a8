"""Under a hinge, passes over features skip rows. That must not show in the model."""

import numpy as np
import pytest
from sklearn.datasets import make_blobs
from sklearn.svm import LinearSVC

from sklearn_triplespin import TripleSpinKernelClassifier, TripleSpinRandomFeatures
from sklearn_triplespin._kernel_machines.task import Route

from .routes import fit_by

FEATURES = {"gamma": 0.05, "n_components": 200, "random_state": 0}


@pytest.mark.parametrize("n_classes", [2, 5])
def test_the_optimum_is_reached_where_most_rows_are_safe(n_classes):
    X, y = make_blobs(1500, 4, centers=n_classes, cluster_std=2, random_state=0)
    Z = TripleSpinRandomFeatures(**FEATURES).fit_transform(X)
    expected = LinearSVC(dual=False, tol=1e-12).fit(Z, y).decision_function(Z)
    model = TripleSpinKernelClassifier(tol=1e-6, max_iter=2000, **FEATURES)
    found = fit_by(Route.BLOCKS, model, X, y).decision_function(X)
    np.testing.assert_allclose(found, expected, atol=1e-4)

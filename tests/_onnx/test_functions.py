"""The functions that are built from other operators, against SciPy's."""

import numpy as np
import scipy.special

from sklearn_triplespin import TripleSpinRandomFeatures, kernels

from .runtime import export, load


def test_erf_is_right_to_rounding_in_float64():
    X = np.r_[1e-3, np.linspace(-9, 9, 4001), 1e300][:, None]
    model = TripleSpinRandomFeatures(
        kernel=kernels.Erf(), n_components=1, structure="gaussian", random_state=0
    ).fit(X)
    weight = scipy.special.erfinv(model.transform(X[:1])) / X[0]
    np.testing.assert_allclose(
        load(export(model, X))(X)[0], scipy.special.erf(weight * X), 0, 2e-15
    )

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits

from sklearn_triplespin import RandomProjectionTreeQuantizer as Quantizer
from sklearn_triplespin._structured import STRUCTURES

X = load_digits().data


def distortion(model, X):
    return np.mean(np.sum((X - model.cluster_centers_[model.predict(X)]) ** 2, axis=1))


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_cells_are_balanced_and_centres_are_their_means(path, structure, form):
    model = Quantizer(5, structure=structure, random_state=0).fit(form(X))
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    assert set(np.bincount(model.labels_)) == {56, 57}
    means = np.array([X[model.labels_ == cell].mean(axis=0) for cell in range(32)])
    np.testing.assert_allclose(model.cluster_centers_, means)
    for codes in model.transform(X), model.transform(X).toarray(), model.labels_:
        np.testing.assert_allclose(model.inverse_transform(codes), means[model.labels_])


def test_distortion_falls_with_depth_and_nears_k_means():
    errors = [distortion(Quantizer(depth, random_state=0).fit(X), X) for depth in range(7)]
    assert errors[0] == pytest.approx(X.var(axis=0).sum())
    assert (np.diff(errors) < 0).all()
    assert errors[6] < 1.7 * distortion(KMeans(64, n_init=1, random_state=0).fit(X), X)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_one_feature_is_cut_at_its_quantiles(scale):
    values = np.random.default_rng(0).permutation(64)[:, None] + 1e9
    centres = Quantizer(3, random_state=0).fit(values * scale).cluster_centers_
    np.testing.assert_allclose(
        np.sort(centres[:, 0]) / scale - 1e9, np.arange(3.5, 64, 8), atol=1e-5
    )


def test_an_outlier_costs_the_others_no_digits():
    assert len(Quantizer(5).fit(np.vstack([X[0] * 1e12, X])).cluster_centers_) == 32


def test_ties_and_small_leaves_stop_the_splitting():
    repeated = X[:5].repeat([1, 2, 3, 4, 50], axis=0)
    assert sorted(np.bincount(Quantizer(10**9).fit_predict(repeated))) == [1, 2, 3, 4, 50]
    assert np.bincount(Quantizer(20, min_samples_leaf=100).fit_predict(X)).min() >= 100


@pytest.mark.parametrize("codes", [[4], [-1], [0.5], np.ones((1, 3))])
def test_bad_codes(codes):
    with pytest.raises(ValueError, match=r"from 0 to 3|the 4 columns"):
        Quantizer(2).fit(X).inverse_transform(codes)

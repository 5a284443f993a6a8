"""What users stored keeps opening, and a seed keeps giving the same model."""

import pickle
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.base import clone

from sklearn_triplespin._utils.migrations import FORMAT_VERSION
from tests.processes import run_python
from tests.saved import FOLDER, LEARNT, fitted_models, output

skops = pytest.importorskip("skops.io")
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def load_skops(path):
    untrusted = skops.get_untrusted_types(file=path)
    assert not [name for name in untrusted if name.startswith("sklearn_triplespin._")]
    return skops.load(path, trusted=untrusted)


def load_pickle(version):
    return pickle.loads((FOLDER / f"format-{version}.pickle").read_bytes())


def assert_outputs(models, version, left_out=()):
    with np.load(FOLDER / f"format-{version}.npz") as expected:
        assert set(models) == set(expected) - set(left_out)
        for name, model in models.items():
            atol = 1e-5 if name == "neighbors-codes" else 1e-9  # estimates are made in float32
            np.testing.assert_allclose(output(model), expected[name], atol=atol, err_msg=name)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_opens(backend, version):
    assert_outputs(load_pickle(version), version)
    assert_outputs(load_skops(FOLDER / f"format-{version}.skops"), version)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_seed_gives_what_it_gave(backend, version):
    models = fitted_models()
    with np.load(FOLDER / f"format-{version}.npz") as saved:
        seeded = {name: models[name] for name in saved if name not in LEARNT}
    assert_outputs(seeded, version, left_out=LEARNT)


def test_each_kind_of_process_is_saved():
    saved = [m.__getstate__().get("_process") for m in load_pickle(FORMAT_VERSION).values()]
    kinds = {(p["posterior"]["kind"], "model" in p, p["local_share"] > 0) for p in saved if p}
    whole = {("exact", True, False), ("inducing", True, False)}
    assert kinds >= whole | {("local", False, True), ("local", True, True)}


@pytest.mark.parametrize("fitted", [True, False])
def test_an_older_model_has_the_newer_parameters(fitted):
    current = fitted_models()
    for name, model in load_pickle(1).items():
        if not fitted:
            state = {key: vars(model)[key] for key in model.get_params(deep=False)}
            state.pop("penalty", None)
            model = type(model).__new__(type(model))
            model.__setstate__(state)
        if name != "features-sum":  # a default of its kernel has changed
            assert repr(clone(model)) == repr(model) == repr(current[name])


def test_another_process_on_another_back_end(tmp_path):
    models = load_pickle(FORMAT_VERSION) | fitted_models()
    (tmp_path / "pickle").write_bytes(pickle.dumps(models))
    joblib.dump(models, tmp_path / "joblib")
    skops.dump(models, tmp_path / "skops")
    code = f"""
import sys
sys.path.append({str(Path(__file__).parents[2])!r})
from tests.common.test_saved import *
folder = Path({str(tmp_path)!r})
assert_outputs(pickle.loads((folder / "pickle").read_bytes()), FORMAT_VERSION)
assert_outputs(joblib.load(folder / "joblib", mmap_mode="r"), FORMAT_VERSION)
assert_outputs(load_skops(folder / "skops"), FORMAT_VERSION)
print("equal")
"""
    assert run_python(code, TRIPLESPIN_BACKEND="numpy").strip() == "equal"

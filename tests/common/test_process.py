"""A call leaves the process as it found it. Each test has a process without pytest's threads."""

import joblib
import pytest

from sklearn_triplespin._utils import n_jobs
from tests.processes import run_python

pytestmark = pytest.mark.skipif(
    joblib.cpu_count() < 2 or not n_jobs._thread_pools()[0], reason="BLAS has no limit to lower"
)

SETUP = """
import os, sys, threading, warnings
import numpy as np, sklearn
from threadpoolctl import ThreadpoolController
import sklearn_triplespin as ts
from sklearn_triplespin._utils.n_jobs import one_blas_thread, thread_count

blas = ThreadpoolController().select(user_api="blas")
def limits():
    return {pool.num_threads for pool in blas.lib_controllers}

def in_thread(function):
    results = []
    thread = threading.Thread(target=lambda: results.append(function()))
    thread.start()
    thread.join()
    return results[0]

X = np.random.default_rng(3).normal(size=(600, 70))
y = X[:, 1] > X[:, 2]
def calls():
    ts.NewtonSketchLogisticRegression(l1_ratio=0.5, random_state=0).fit(X, y)
    ts.NewtonSketchLogisticRegressionCV(Cs=2, scoring="f1", n_jobs=2, random_state=0).fit(X, y)
    ts.TripleSpinKernelClassifier(random_state=0).fit(X, y).predict(X)
    process = ts.TripleSpinGaussianProcessRegressor(n_neighbors=9, n_jobs=2, random_state=0)
    process.fit(X[:12, :3], X[:12, 0]).sample_y(X[:, :3])
    ts.CrossPolytopeNeighbors(algorithm="brute", n_jobs=2, random_state=0).fit(X).kneighbors(X)
assert limits() == {2}
"""


def run(code):
    names = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
    return run_python(SETUP + code, **dict.fromkeys(names, "2")).splitlines()


def test_settings_stay_and_any_thread_can_still_set_a_limit():
    code = """
def settings():
    seed, config = np.random.get_state()[1].tolist(), sklearn.get_config()
    return limits(), list(warnings.filters), np.geterr(), seed, dict(os.environ), config

def lowered():
    with blas.limit(limits=1):
        return limits()

calls()  # imports may add filters
sys.setswitchinterval(1e-5)
before = settings()
calls()
print(settings() == before, in_thread(lowered), limits())
"""
    assert run(code) == ["True {1} {2}"]


def test_another_thread_never_sees_a_limit_change():
    code = """
seen, fitting = set(), threading.Thread(target=calls)
fitting.start()
while fitting.is_alive():
    seen |= limits()
    fitting.join(1e-4)
print(seen, limits())
"""
    assert run(code) == ["{2} {2}"]


def test_blas_is_limited_beside_a_pool_of_processes_and_workers_keep_their_share():
    code = """
import joblib
from sklearn_triplespin._utils.n_jobs import around_workers

with blas.limit(limits=6):
    n_threads = thread_count(None)
    with around_workers(2):
        shares = joblib.Parallel(2, prefer="threads")([joblib.delayed(thread_count)(None)])
print(shares == [n_threads // 2])

joblib.Parallel(2)([joblib.delayed(abs)(1)])
try:
    with one_blas_thread():
        print(limits())
        raise KeyboardInterrupt
except KeyboardInterrupt:
    print(limits())
"""
    assert run(code) == ["True", "{1}", "{2}"]

"""Chunking, thread counts, fork and Ctrl-C."""

import os
import threading
import time
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from sklearn_triplespin._backend.threads import LONGEST_CHUNK_SECONDS, in_chunks
from sklearn_triplespin._utils import n_jobs as _n_jobs
from sklearn_triplespin._utils.n_jobs import thread_count
from tests.processes import run_python


@given(
    n_rows=st.integers(1, 5000),
    cost=st.sampled_from([1e-9, 1e-6, 1e-4, 1.0]),
    n_jobs=st.integers(1, 5),
    multiple=st.integers(1, 70),
)
def test_chunks_are_short_and_cover_each_row_once(n_rows, cost, n_jobs, multiple):
    chunks = []
    in_chunks(lambda *span: chunks.append(span), n_rows, cost, n_jobs, multiple=multiple)
    starts, stops = np.array(sorted(chunks)).T
    assert [*starts, n_rows] == [0, *stops]
    assert not (starts % multiple).any()
    assert (stops - starts).max() <= LONGEST_CHUNK_SECONDS / cost + multiple


def test_the_asked_threads_run_at_once():
    barrier = threading.Barrier(3, timeout=60)
    in_chunks(lambda *_: barrier.wait(), 3, 1.0, 3)
    assert not barrier.broken


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_error_stops_all_threads(error):
    done, before = [], threading.active_count()

    def work(start, stop):
        if start == 5:
            raise error
        time.sleep(0.001)
        done.append(start)

    with pytest.raises(error):
        in_chunks(work, 100000, 1.0, 3)
    assert len(done) < 50000
    assert threading.active_count() == before


def test_thread_count():
    for limit in 1, 2:
        with threadpool_limits(limit):
            assert thread_count(None) == limit
    for n_jobs in 1, 7, -1, -2, -1000:
        assert thread_count(n_jobs) == joblib.effective_n_jobs(n_jobs)


@pytest.fixture
def load(monkeypatch):
    """Stand in for the libraries loaded, on 16 processors. Give paths and their limits."""

    def load(limits):
        pools = [
            SimpleNamespace(
                filepath=path, num_threads=limit, user_api="openmp" if "omp" in path else "blas"
            )
            for path, limit in limits.items()
        ]
        controller = SimpleNamespace(lib_controllers=pools)
        monkeypatch.setattr(_n_jobs, "ThreadpoolController", lambda: controller)
        _n_jobs._thread_pools.cache_clear()
        return pools

    monkeypatch.setattr(_n_jobs, "_cpu_count", lambda: 16)
    for name in list(os.environ):
        if name.endswith("_THREADS"):
            monkeypatch.delenv(name)
    yield load
    _n_jobs._thread_pools.cache_clear()


@pytest.mark.parametrize(
    "path", ["/site/numpy.libs/blas.so", "/site/numpy/.dylibs/blas.dylib", "/usr/lib/blas.so"]
)
@pytest.mark.parametrize("other", [1, 12])
def test_the_default_follows_numpys_blas_alone(load, path, other):
    others = ["/site/faiss_cpu.libs/blas.so", "/site/scipy/.dylibs/blas.dylib", "/lib/libgomp.so"]
    load(dict.fromkeys(others, other) | {path: 6})
    assert thread_count(None) == 6


def test_the_limit_of_faiss_is_not_ours():
    pytest.importorskip("faiss")
    if not _n_jobs._thread_pools()[0]:
        pytest.skip("NumPy's BLAS reports no limit, as Accelerate does, so all others count")
    code = """
import faiss, threadpoolctl
from sklearn_triplespin._utils.n_jobs import thread_count
threadpoolctl.threadpool_limits(2)
faiss.omp_set_num_threads(1)
print(thread_count(None))
"""
    assert run_python(code).strip() == "2"


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("OMP_NUM_THREADS", "3", 3),
        ("OMP_NUM_THREADS", "4,2", 4),
        ("OMP_NUM_THREADS", "0", 16),
        ("OMP_NUM_THREADS", "many", 16),
        ("VECLIB_MAXIMUM_THREADS", "5", 5),
    ],
)
def test_an_unknown_blas_is_capped(load, monkeypatch, name, value, expected):
    (openmp,) = load({"/site/scikit_learn.libs/libgomp.so": 32})
    monkeypatch.setenv(name, value)
    assert thread_count(None) == expected
    openmp.num_threads = 2
    assert thread_count(None) == 2


@pytest.mark.parametrize(("workers", "expected"), [(1, 8), (2, 4), (3, 2), (9, 1)])
def test_joblibs_threads_share_the_limit(load, workers, expected):
    load({"/site/numpy.libs/blas.so": 8})
    with joblib.parallel_config("threading"):
        counts = joblib.Parallel(workers)(joblib.delayed(thread_count)(n) for n in (None, None, 5))
        assert counts == [expected, expected, 5]
        assert thread_count(None) == 8


@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_joblibs_processes_share_the_processors(backend):
    code = f"""
import os
for name in [name for name in os.environ if name.endswith("_THREADS")]:
    del os.environ[name]
from joblib import Parallel, cpu_count, delayed
from sklearn_triplespin._utils.n_jobs import thread_count
print(*Parallel(2, "{backend}")([delayed(thread_count)(None)]), cpu_count())
"""
    threads, processors = map(int, run_python(code).split())
    assert threads <= max(processors // 2, 1)


def test_a_task_of_dasks_threaded_scheduler_has_one_thread(load):
    dask = pytest.importorskip("dask")
    load({"/site/numpy.libs/blas.so": 8})
    tasks = [dask.delayed(thread_count)(n_jobs) for n_jobs in (None, 5)]
    assert dask.compute(*tasks, scheduler="threads") == (1, 5)
    assert thread_count(None) == 8


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and signals")
def test_threads_survive_fork_and_ctrl_c_ends_a_long_transform():
    output = run_python(
        """
import os, signal, threading
import numpy as np
from sklearn_triplespin import TripleSpinProjection

signal.signal(signal.SIGINT, signal.default_int_handler)
X = np.ones((300, 2**14), np.float32)
model = TripleSpinProjection(8, n_jobs=2).fit(X)
expected = model.transform(X)
if (child := os.fork()) == 0:
    os._exit(int(not np.array_equal(model.transform(X), expected)))
print(os.waitpid(child, 0)[1])

# Hours of work, were it not interrupted. The timer runs only if the GIL is free.
X = np.broadcast_to(np.ones(2**22, np.float32), (10**6, 2**22))
model = TripleSpinProjection(64, n_jobs=2).fit(X[:1])
threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    model.transform(X)
except KeyboardInterrupt:
    print("interrupted")
"""
    )
    assert output.split() == ["0", "interrupted"]

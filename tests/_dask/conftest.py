"""One cluster of two worker processes on 127.0.0.1, or no cluster."""

import pytest


@pytest.fixture(scope="package")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def cluster(client):
    with pytest.importorskip("dask").config.set(scheduler=client):
        yield client


@pytest.fixture
def local():
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        yield

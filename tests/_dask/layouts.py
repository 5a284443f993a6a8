"""The ways in which rows may lie in Dask chunks."""

import pandas as pd
import pytest
import scipy.sparse as sp

da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")


def in_rows(X):
    return da.from_array(X, chunks=((len(X) - 90, 0, 89, 1), *X.shape[1:]))


def unknown_sizes(X):
    return dd.from_pandas(
        pd.DataFrame(X) if X.ndim == 2 else pd.Series(X), npartitions=3
    ).to_dask_array()


LAYOUTS = {
    "empty chunks": in_rows,
    "columns": lambda X: da.from_array(X, chunks=(-1, 7)[: X.ndim]),
    "unknown sizes": unknown_sizes,
    "sparse": lambda X: in_rows(X).map_blocks(sp.csr_matrix) if X.ndim == 2 else X,
}

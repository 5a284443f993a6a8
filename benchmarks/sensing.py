"""Matrix-free recovery."""

from functools import partial
from pathlib import Path

import numpy as np
from sklearn.linear_model import orthogonal_mp

from sklearn_triplespin import TripleSpinProjection
from sklearn_triplespin.sensing import recover_sparse

from .measure import peak_bytes, row, timed


def bench_recovery(data: Path | None) -> None:
    """100 non-zeros among 2^16 from 4096 measurements, against orthogonal_mp on the
    dense matrix. Its memory is that matrix alone, and building it is not timed."""
    rng, x = np.random.default_rng(0), np.zeros(2**16)
    x[rng.choice(len(x), 100, replace=False)] = rng.standard_normal(100)
    projection = TripleSpinProjection(4096, random_state=0).fit([x])
    operator, y = projection.as_linear_operator(), projection.transform([x])[0]
    dense = np.asfortranarray(projection.components_)
    peer = timed(partial(orthogonal_mp, dense, y, n_nonzero_coefs=100, copy_X=False))[0]
    row("", "seconds", "speed-up", "memory gain", "error")
    for method in "omp", "basis_pursuit":
        recover = partial(recover_sparse, operator, y, method=method)
        seconds, (peak, found) = timed(recover)[0], peak_bytes(recover)
        row(method, seconds, peer / seconds, dense.nbytes / peak, float(np.abs(found - x).max()))

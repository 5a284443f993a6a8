"""Matrix-free recovery."""

from functools import partial
from pathlib import Path

import numpy as np
from sklearn.linear_model import orthogonal_mp

from sklearn_triplespin import TripleSpinProjection
from sklearn_triplespin.sensing import recover_sparse

from .measure import in_turns, peak_bytes
from .results import table


def bench_recovery(data: Path | None) -> None:
    """100 non-zeros among 2^16 from 4096 measurements, against orthogonal_mp on the
    dense matrix. Its memory is that matrix alone, and building it is not timed."""
    rng, x = np.random.default_rng(0), np.zeros(2**16)
    x[rng.choice(len(x), 100, replace=False)] = rng.standard_normal(100)
    projection = TripleSpinProjection(4096, random_state=0).fit([x])
    operator, y = projection.as_linear_operator(), projection.transform([x])[0]
    dense = np.asfortranarray(projection.components_)
    methods = {m: partial(recover_sparse, operator, y, method=m) for m in ("omp", "basis_pursuit")}
    # It may then reorder the columns, which does not change its time.
    theirs = partial(orthogonal_mp, dense, y, n_nonzero_coefs=100, copy_X=False)
    (peer, _), *runs = in_turns(theirs, *methods.values())
    write = table("recovery", "seconds", "speed-up", "memory gain", "error")
    for (method, recover), (seconds, found) in zip(methods.items(), runs, strict=True):
        gain = dense.nbytes / peak_bytes(recover)[0]
        write(method, seconds, peer / seconds, gain, float(np.abs(found - x).max()))

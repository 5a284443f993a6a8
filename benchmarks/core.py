"""The paper's table of speed-ups."""

from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from sklearn_triplespin._structured import Projector, StructuredMatrix

from .measure import best_times
from .results import table

POWERS = range(9, 16)
PAPER = {
    "toeplitz": [1.4, 3.4, 6.4, 12.9, 28.0, 42.3, 89.6],
    "skew_circulant": [1.5, 3.6, 6.8, 14.9, 31.2, 49.7, 96.5],
    "hadamard_gaussian": [2.3, 6.0, 13.8, 31.5, 75.7, 137.0, 308.8],
    "hadamard": [2.2, 6.0, 14.1, 33.3, 74.3, 140.4, 316.8],
}


def bench_paper_speed(data: Path | None) -> None:
    """Speed-up over a dense float64 square matrix, one vector at a time (ours / the
    paper's). The largest matrix takes 8 GiB."""
    rng = np.random.RandomState(0)
    write = table("paper_speed", *PAPER)
    for column, power in enumerate(POWERS):
        n = 2**power
        x = rng.standard_normal((1, n))
        dense = np.tile(rng.standard_normal(n), (n, 1))

        def apply(projector: Projector, x: np.ndarray = x) -> None:
            projector.forward(x, np.empty_like(x), 1)

        projectors = [
            Projector(StructuredMatrix.draw(name, n, n, None, rng), x.dtype) for name in PAPER
        ]
        with threadpool_limits(1):
            peer, *ours = best_times(
                partial(dense.dot, x[0]), *(partial(apply, p) for p in projectors)
            )
        cells = zip(ours, PAPER.values(), strict=True)
        write(str(n), *((peer / seconds, paper[column]) for seconds, paper in cells))

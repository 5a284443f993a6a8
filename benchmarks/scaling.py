"""Growth of time and scratch with the rows, and the size of a model."""

import pickle
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from .measure import best_times, peak_bytes
from .results import table
from .transforms import HEADLINE, label, pair, prepare


def bench_scaling(data: Path | None) -> None:
    """Ten times the rows, in float32 on one thread. Scratch is what NumPy holds beyond
    the output; the kernels add two blocks, or 192 KiB, a thread."""
    write = table("scaling", "time ratio", "scratch KiB", "at 10 times")
    for kind, n, d, width in HEADLINE[:4] + HEADLINE[5:]:
        X, _, ours = prepare((kind, 10 * n, d, width), np.float32)
        ours.set_params(n_jobs=1)
        calls = [partial(ours.transform, X[:n]), partial(ours.transform, X)]
        few, many = best_times(*calls)
        scratch = [(peak - Z.nbytes) / 1024 for peak, Z in map(peak_bytes, calls)]
        write(label((kind, n, d, width)), many / few, *scratch)


def bench_model_size(data: Path | None) -> None:
    """Pickles, against the float64 matrix that scikit-learn would store."""
    write = table("model_size", "ours, KiB", "dense, KiB")
    for kind, d, width in ("features", 4096, 8192), ("projection", 2**20, 1024):
        ours = pair(kind, width)[1].fit(sp.csr_array((1, d)))
        write(f"{kind} {d} -> {width}", len(pickle.dumps(ours)) / 1024, d * width / 128)

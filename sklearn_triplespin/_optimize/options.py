"""The parameters that the classifier and ``newton_sketch`` share."""

import time
from typing import Any, NamedTuple

from sklearn.utils import check_random_state

from .._structured import MAX_ROWS, STRUCTURES, resolve_block_rows
from .._utils.parameters import check_choice, check_int, check_n_jobs, check_real, check_verbose
from .sketch import Sketcher

_MAX_SKETCH_ENTRIES = 2**32


class Options(NamedTuple):
    # None for "auto".
    sketch_size: int | None
    tol: float
    max_iter: int
    verbose: bool
    sketcher: Sketcher
    n_jobs: int | None
    # The clock at the start of the fit.
    started: float

    def check_sketch_fits(self, width: int) -> None:
        if (self.sketch_size or 0) * width > _MAX_SKETCH_ENTRIES:
            raise ValueError(
                f"sketch_size={self.sketch_size} by {width} columns is above the limit "
                f"of {_MAX_SKETCH_ENTRIES} entries. Lower it, or use 'auto'."
            )


def check_options(
    sketch_size: Any,
    tol: Any,
    max_iter: Any,
    verbose: Any,
    structure: Any,
    block_rows: Any,
    n_jobs: Any,
    random_state: Any,
) -> Options:
    automatic = isinstance(sketch_size, str) and sketch_size == "auto"
    check_choice(structure, "structure", STRUCTURES)
    resolve_block_rows(block_rows, MAX_ROWS)
    return Options(
        None if automatic else check_int(sketch_size, "sketch_size, unless 'auto',", 1, MAX_ROWS),
        check_real(tol, "tol", 0),
        check_int(max_iter, "max_iter", 0),
        check_verbose(verbose),
        Sketcher(structure, block_rows, check_random_state(random_state)),
        check_n_jobs(n_jobs),
        time.perf_counter(),
    )

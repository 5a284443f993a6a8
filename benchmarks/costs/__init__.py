"""The machine constants of ``sklearn_triplespin/_backend/costs.py``, measured again."""

import threading
from dataclasses import asdict
from pathlib import Path

from threadpoolctl import threadpool_limits

from sklearn_triplespin._backend import current_backend

from ..measure import backend, best_times, row
from . import gaussian_process, kernel_machines, search, solver, transform


def _start_a_thread() -> None:
    thread = threading.Thread(target=int)
    thread.start()
    thread.join()


@threadpool_limits.wrap(limits=1)
def bench_costs(data: Path | None) -> None:
    """Each cost in the table beside its value on this machine, on one thread."""
    for name in "native", "numpy":
        with backend(name):
            found = transform.measure() | solver.measure() | search.measure()
            found |= kernel_machines.measure() | gaussian_process.measure()
            found["thread_start"] = best_times(_start_a_thread)[0]
            row(name, "table", "measured", "ratio")
            for field, value in asdict(current_backend().costs).items():
                cells = (f"{found[field]:.2g}", found[field] / value) if field in found else ()
                row(field, f"{value:.2g}", *cells)

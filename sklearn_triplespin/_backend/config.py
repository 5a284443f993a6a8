"""A report of what this installation runs on."""

from importlib.metadata import version

from .. import __version__
from .._utils.n_jobs import thread_count
from . import current_backend


def show_config() -> None:
    """Print the back end, instruction set and threads in use, and package versions.

    ``TRIPLESPIN_BACKEND`` (``native``, ``ffht`` or ``numpy``) and ``TRIPLESPIN_ISA``
    (``avx512``, ``avx2`` or ``baseline``) in the environment override the defaults.

    Examples
    --------
    >>> from sklearn_triplespin import show_config
    >>> show_config()
    sklearn-triplespin: ...
    backend: ...
    """
    print(f"sklearn-triplespin: {__version__}")
    for name, value in current_backend().describe().items():
        print(f"{name}: {value}")
    print(f"default threads: {thread_count(None)}")
    for package in "numpy", "scipy", "scikit-learn":
        print(f"{package}: {version(package)}")

"""What every kind of posterior gives. All of it is of the function, without a query's noise."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from .._utils.typing import Array, Data


class Marginals(NamedTuple):
    """For each query. The mean and the surprise have a column for each target."""

    # None where the posterior leaves the mean to a kernel machine.
    mean: Array | None
    variance: Array
    # How much the targets vary near it, over what the kernel expects. None if that is not known.
    surprise: Array | None


class Errors(NamedTuple):
    """The error at the queries is ``f(queries) - of_prior @ f(centres) + of_noise @ z``, for a
    draw f from the prior, and a standard Gaussian z for each centre. The matrices may be CSR."""

    # A number for each centre, which is the same in every call.
    ids: Array
    centres: Data
    of_prior: Data
    of_noise: Data


class Posterior(Protocol):
    def batches(self, n_queries: int) -> Iterator[slice]:
        """The queries that ``marginals`` and ``errors`` should be given at once."""

    def marginals(self, Q: Data, n_jobs: int | None) -> Marginals: ...

    def errors(self, Q: Data, n_jobs: int | None) -> Errors: ...

    def covariance(self, Q: Data, n_jobs: int | None) -> Array: ...

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverCosts:
    """Of the Newton solver. All are seconds."""

    # A Hessian product: for each dense entry and class; stored entry and class; row or column
    # of a sparse matrix and class.
    dense_pass_entry: float = 8e-11
    sparse_pass_entry: float = 3e-9
    sparse_pass_line: float = 1e-8
    # For each entry that is copied into a batch; made dense; sketched; scaled for a Gram matrix.
    gather_entry: float = 2e-9
    densify_entry: float = 4e-9
    sketch_entry: float = 2.5e-9
    gram_entry: float = 1e-9
    # For a multiplication and an addition in BLAS, in float32.
    gram_flop: float = 2.5e-11
    # A sparse Gram matrix: for each pair of entries in a row, and once.
    sparse_gram_pair: float = 7e-10
    sparse_gram_call: float = 3e-4
    # For each entry of a matrix, beside BLAS: to factorise it; to weigh the samples' products.
    factor_entry: float = 1e-8
    dual_entry: float = 2e-8
    # Python's share of a product or a factorisation.
    solver_call: float = 1e-4
    # A cluster's scheduler: for a pass, and for each of its chunks.
    dask_pass: float = 0.1
    dask_chunk: float = 2e-3


# Where the NumPy back end differs.
IN_NUMPY: dict[str, float] = {}

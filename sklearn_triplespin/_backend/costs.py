"""The machine constants by which routes, solvers and searches are chosen.

They are fixed numbers, never read from a clock, so that one seed gives one result. Most choices
depend on their ratios alone, but some compare an estimate with a fixed number of seconds, so they
must stay in seconds. ``python -m benchmarks costs`` measures them again.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Costs:
    """The defaults are those of the native back end."""

    # Seconds to start a thread and join it.
    thread_start: float = 3e-4

    # --- Products with a structured matrix.
    # Seconds for a byte of a block in one stage of a Hadamard transform, and of a convolution.
    butterfly_byte: float = 7e-12
    convolution_byte: float = 4e-11
    # Seconds for an entry of X times a byte of a dense tile, for dense and for CSR X.
    product_byte: float = 5e-12
    csr_product_byte: float = 4e-11
    # Seconds for a byte of projections to become Fourier features, and for NumPy to copy one.
    activation_byte: float = 2e-10
    copy_byte: float = 2e-10
    # Seconds to start one row on one block, and for the Python around a tile.
    block_setup: float = 1e-8
    tile_setup: float = 1.5e-4
    # Times, over that of a fused pass: with most rows skipped, and with the factors one by one.
    pruned_ratio: float = 0.73
    unfused_ratio: float = 2.0

    # --- The Newton solver. All are seconds.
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

    # --- Kernel machines, in seconds for each
    feature_entry: float = 7e-10  # feature of a row that is made and multiplied,
    box_entry: float = 4e-10  # entry of a block's Gram matrix, for one target with bounds.
    # The exact kernel, in seconds for each
    fused_entry: float = 2.3e-10  # entry of a fused product in float32,
    fused_exponential: float = 1.4e-10  # exponential in its formula,
    product_feature: float = 2e-11  # feature of it that is a product,
    squared_gap_feature: float = 2.4e-11  # a squared difference,
    absolute_gap_feature: float = 3.6e-11  # an absolute difference,
    chi_squared_feature: float = 1e-10  # or a term of chi-squared,
    generic_entry: float = 6e-9  # entry of a kernel that its own function computes,
    generic_feature: float = 3e-10  # feature of that entry,
    bessel_entry: float = 6e-7  # Bessel function in it.
    # Up to so many features, squared distances come as quickly from differences as from a product.
    most_gap_features: int = 16

    # --- A Gaussian process on a block of rows, in seconds for each
    block_pair: float = 2e-9  # entry of its kernel matrix,
    block_feature: float = 2e-11  # feature of that entry,
    block_triple: float = 5e-12  # and row, for the factor.
    # The time of the loss's gradient, over that of a prediction.
    block_gradient_ratio: float = 3.5

    # --- The neighbour index.
    # The exact scan, in seconds for each
    scan_pair: float = 1e-9  # query and dense point,
    scan_feature: float = 2.8e-11  # feature of that pair,
    sparse_scan_pair: float = 1e-9  # query and sparse point,
    sparse_scan_product: float = 1.5e-9  # column in which both have an entry,
    bit_scan_byte: float = 1e-11  # byte of a query and a point of packed bits,
    delegated_scan_pair: float = 7e-9  # query and point that scikit-learn measures,
    delegated_scan_feature: float = 3e-10  # feature of that pair,
    delegated_call: float = 3e-4  # call of scikit-learn.
    # The k-d tree, in seconds for each
    tree_query: float = 1e-6  # query,
    tree_point: float = 1e-8  # point that it visits,
    tree_neighbour: float = 2e-7  # further neighbour that it returns.
    # Measuring points at random, in seconds for each
    rank_point: float = 1e-7  # dense point,
    rank_byte: float = 1.3e-10  # byte of that point,
    sparse_rank_point: float = 3e-8  # sparse point,
    sparse_rank_entry: float = 1.5e-8  # entry of that point.
    # The cells, in seconds for each rotated coordinate of a
    coding_feature: float = 1e-8  # point that is assigned to a cluster, or coded,
    query_feature: float = 5e-9  # query that is rotated and finds its cluster,
    cell_feature: float = 5e-10  # cell that it scans,
    sign_feature: float = 7e-12  # point of that cell,
    code_feature: float = 1e-9  # multi-bit code that it reads.
    # The hash tables, in seconds for each
    query_hashing: float = 6e-6  # query,
    bucket_probe: float = 1.5e-7  # bucket that it probes.
    # Seconds for a point's share of a build and for its query, which an exact search must exceed.
    indexing_point: float = 5e-5
    # The fewest queries that are worth a call of the search.
    search_queries: int = 1
    # The number of queries whose distances to dense points take as long as bounding them.
    bounding_queries: float = 6

    def block_seconds(self, n_rows: int, n_features: int) -> float:
        """For a prediction from one block."""
        entry = self.block_pair + n_features * self.block_feature + n_rows * self.block_triple
        return n_rows**2 * entry


NATIVE_COSTS = Costs()
NUMPY_COSTS = replace(
    NATIVE_COSTS,
    butterfly_byte=5e-11,
    convolution_byte=2e-10,
    csr_product_byte=1.2e-10,
    activation_byte=1.5e-9,
    pruned_ratio=1.0,
    feature_entry=5e-9,
    box_entry=1e-8,
    fused_entry=5e-10,
    fused_exponential=1.5e-9,
    product_feature=3e-11,
    squared_gap_feature=3e-10,
    absolute_gap_feature=3e-10,
    chi_squared_feature=1e-9,
    most_gap_features=2,
    block_pair=1.5e-8,
    block_feature=3e-10,
    block_triple=2e-11,
    scan_pair=4e-9,
    bit_scan_byte=4e-10,
    sparse_scan_pair=2e-8,
    sparse_scan_product=6e-9,
    tree_query=3e-6,
    sparse_rank_point=3e-7,
    sparse_rank_entry=3e-8,
    rank_point=5e-7,
    rank_byte=6.5e-10,
    coding_feature=4e-8,
    query_feature=1e-7,
    cell_feature=3e-8,
    sign_feature=2e-10,
    code_feature=1e-8,
    query_hashing=1e-3,
    bucket_probe=1e-5,
    indexing_point=2e-3,
    search_queries=512,
    bounding_queries=0.9,
)
FFHT_COSTS = replace(NUMPY_COSTS, butterfly_byte=2e-11)

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchCosts:
    """Of the neighbour index."""

    # The exact scan, in seconds for each
    scan_pair: float = 1e-9  # query and dense point,
    scan_feature: float = 2.8e-11  # feature of that pair,
    sparse_scan_pair: float = 5e-9  # query and sparse point,
    sparse_scan_product: float = 6e-9  # column in which both have an entry.
    # Ranking a shortlist, in seconds for each
    rank_point: float = 1e-7  # dense point,
    rank_byte: float = 1.3e-10  # byte of that point,
    sparse_rank_point: float = 3e-7  # sparse point,
    sparse_rank_entry: float = 3e-8  # entry of that point.
    # The candidate filters, in seconds for each
    query_hashing: float = 2e-5  # query that is rotated, or whose probes are ranked,
    code_at_random: float = 2.5e-8  # code that a bucket or the sign scan points to,
    code_in_order: float = 1.5e-8  # code, when all are read,
    sign_scan_query: float = 5e-6  # query of the sign scan,
    sign_scan_point: float = 4e-10  # point of that scan.
    # The number of queries whose distances to dense points take as long as bounding them.
    bounding_queries: float = 4


# Where the NumPy back end differs.
IN_NUMPY: dict[str, float] = {
    "rank_point": 5e-7,
    "rank_byte": 6.5e-10,
    "query_hashing": 6e-4,
    "code_at_random": 7.5e-7,
    "code_in_order": 4.5e-7,
    "sign_scan_query": 8.21584e-4,
    "sign_scan_point": 6.57267e-8,
    "bounding_queries": 0.9,
}

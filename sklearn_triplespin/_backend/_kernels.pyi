"""Single-threaded routines that release the GIL.

Arrays are aligned, of one float type, and contiguous along their last axis; the X of a
transform may be so along its first instead. A function that takes an epilogue returns
whether all its results were finite.
"""

from typing import Any, TypeAlias

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]
# What becomes of projections: activation, scales, out, first, count, amplitude, phase, offsets
# and gains, as epilogue.py makes them. Angles are in half turns.
_Epilogue: TypeAlias = tuple[
    int, _Array, _Array, int, int, float, float, _Array | None, _Array | None
]

def instruction_sets() -> tuple[str, ...]:
    """The names that ``isa`` may take on this CPU, the quickest first."""

def spin(
    isa: str,
    X: _Array,
    signs: _Array,
    block_rows: int,
    input_weights: _Array | None,
    prune: bool,
    weights: _Array | None,
    epilogue: _Epilogue,
    /,
) -> bool:
    """Project on sqrt(n) H diag(weights) D3 H D2 H D1; signs is (blocks, 3, n / 8).

    ``input_weights``, n of them, multiply the input in place of 1 / n.
    """

def spin_toeplitz(
    isa: str,
    X: _Array,
    signs: _Array,
    block_rows: int,
    input_weights: _Array | None,
    table: _Array,
    roots: _Array,
    mirrored: bool,
    epilogue: _Epilogue,
    /,
) -> bool:
    """Project on G D2 H D1 / sqrt(n), with G as ``tabulate`` left it in ``table``."""

def tabulate(isa: str, table: _Array, roots: _Array, /) -> bool:
    """Prepare Toeplitz matrices in place; see convolution.hpp."""

def transpose(isa: str, A: _Array, out: _Array, /) -> bool:
    """Copy ``A.T`` into ``out``."""

def product(isa: str, X: _Array, panels: _Array, epilogue: _Epilogue, /) -> bool:
    """Project on dense rows, packed as (panel, feature, row within the panel)."""

def kernel_tile(
    isa: str,
    X: _Array,
    panels: _Array,
    measures: tuple[Any, ...],
    steps: tuple[Any, ...],
    epilogue: _Epilogue,
    /,
) -> bool:
    """Write a kernel of formula.py between X and centres, which are packed as for ``product``."""

# A Kind of contraction.py, then the matrix as spin, spin_toeplitz, product or kernel_tile takes it
_Matrix: TypeAlias = tuple[Any, ...]

def contract_times(
    isa: str,
    out: _Array,
    X: _Array,
    matrix: _Matrix,
    run: int,
    tile_rows: int,
    epilogue: _Epilogue,
    /,
) -> bool:
    """Add W Z' to ``out``. Z is the output for X, and W takes its place in the epilogue."""

def contract_adjoint(
    isa: str,
    R: _Array,
    start: int,
    stop: int,
    X: _Array,
    matrix: _Matrix,
    run: int,
    tile_rows: int,
    epilogue: _Epilogue,
    /,
) -> bool:
    """Add R Z to the epilogue's output, for the runs of matrix rows from start to stop."""

def descend_coordinates(
    isa: str,
    gram: _Array,
    ridge: _Array,
    lower: _Array,
    upper: _Array,
    a: _Array,
    residuals: _Array,
    tol: float,
    max_updates: int,
    /,
) -> bool:
    """Minimise a quadratic in a box, and say whether that converged; see box.py."""

def product_csr(
    isa: str, data: _Array, indices: _Array, indptr: _Array, columns: _Array, epilogue: _Epilogue, /
) -> bool:
    """Project sparse input on (feature, matrix row), padded to a multiple of 64 bytes."""

def activate(isa: str, Y: _Array, epilogue: _Epilogue, /) -> bool:
    """DensePass finished projections through the epilogue."""

def hadamard(isa: str, A: _Array, signs: _Array | None, /) -> bool:
    """Replace each row by sqrt(n) H D times it, cycling through the signs."""

def flip(isa: str, A: _Array, signs: _Array | None, /) -> bool:
    """Replace each row by D times it, cycling through the signs."""

def logistic_gradient(
    isa: str,
    X: _Array,
    V: _Array,
    weights: _Array,
    total: _Array,
    labels: _Array,
    logits: _Array,
    in_double: bool,
    /,
) -> bool:
    """Add the gradient at V to ``total``. See logistic.py for this pass and the next two."""

def logistic_hessian_product(
    isa: str,
    X: _Array,
    V: _Array,
    weights: _Array,
    total: _Array,
    curvature: _Array,
    changes: _Array,
    in_double: bool,
    /,
) -> bool:
    """Add the Hessian times V to ``total``."""

def logistic_hessian_product_at(
    isa: str, X: _Array, V: _Array, weights: _Array, total: _Array, in_double: bool, /
) -> bool:
    """Add to ``total`` the Hessian at the second half of V, times the first half."""

def half_gram_csr(
    isa: str, data: _Array, indices: _Array, indptr: _Array, weights: _Array, out: _Array, /
) -> bool:
    """Add to ``out`` an L such that L + L' is X' diag(weights) X. Indices are int32."""

# tables, the bits of each polytope of a key
_Keys: TypeAlias = tuple[int, tuple[int, ...]]

def find_slots(isa: str, Y: _Array, keys: _Keys, out: _Array, /) -> bool:
    """The slot of each row in each table."""

def probe_buckets(
    isa: str, Y: _Array, keys: _Keys, offsets: _Array, ids: _Array, probes: int, out: _Array, /
) -> bool:
    """Fill each row of ``out`` with the entries of the likeliest buckets, and then with -1."""

def rotate(isa: str, X: _Array, frame: tuple[Any, ...], out: _Array, /) -> bool:
    """The rows in the frame. cell_arrays.py describes the tuples of this and the next two."""

def assign(isa: str, Y: _Array, cells: tuple[Any, ...], out: _Array, /) -> bool:
    """For each rotated row, the nearest cluster of the last generation."""

def hold_index(isa: str, /, *searched: Any) -> object:
    """Check the arrays of a ``Searched`` once, and keep them for ``search``."""

def search(index: object, /, *request: Any) -> bool:
    """Answer the queries of a ``Request``."""

def centre(
    isa: str, X: _Array, scales: _Array | None, centre: _Array, factor: float, out: _Array, /
) -> bool:
    """Write (scales X - centre) * factor, computed in float64, to the float32 ``out``."""

# The exact search, whose arrays scan.py describes. Each of these takes the fields of its tuples
# one by one, and a CSR matrix as its data, indices and indptr.

def keep_nearest(isa: str, scores: _Array, rows: _Array, ids: _Array, /, *found: _Array) -> bool:
    """Add these pairs to ``found``."""

def score_pairs(isa: str, /, *arguments: object) -> bool:
    """Takes a dense ``Scored``, then out, rows and ids."""

def score_sparse_pairs(isa: str, /, *arguments: object) -> bool:
    """Takes a sparse ``Scored``, then out, rows and ids."""

def scan_tile(isa: str, /, *arguments: object) -> bool:
    """Takes a dense ``Scored``, ``TileBounds``, ``found``, and ``blurred`` as bytes."""

def scan_postings(isa: str, /, *arguments: object) -> bool:
    """Takes a sparse ``Scored``, an ``InvertedIndex``, two shares of |q|^2 (below which scores
    come from differences, and their error there), and ``found``."""

def scan_bits(isa: str, queries: _Array, /, *arguments: object) -> bool:
    """Takes a ``BitScan`` and ``found``."""

def descend_gram(isa: str, gram: _Array, /, *rest: Any) -> bool:
    """As in lasso.py, with an array for the two falls last."""

def descend_columns(isa: str, data: _Array, indices: _Array, indptr: _Array, /, *rest: Any) -> bool:
    """As in lasso.py, with int64 indices and an array for the two falls last."""

# A Gaussian process on blocks, whose arrays gaussian_process.py describes. Each of these takes the
# fields of ``TrainingBlocks``, with one block's rows after another's, and the rows of a block.

def condition_blocks(isa: str, /, *arguments: object) -> bool:
    """Then the queries, a formula's measures and steps, and the fields of ``Conditionals``."""

def differentiate_blocks(isa: str, /, *arguments: object) -> bool:
    """Then a ``RadialSum``, the errors' weight, and the fields of ``BlockGradients``."""

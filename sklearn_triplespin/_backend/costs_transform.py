from dataclasses import dataclass


@dataclass(frozen=True)
class TransformCosts:
    """Of products with a structured matrix."""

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


# Where the NumPy back end differs, and where it differs again with FFHT's transform.
IN_NUMPY: dict[str, float] = {
    "butterfly_byte": 5e-11,
    "convolution_byte": 2e-10,
    "csr_product_byte": 1.2e-10,
    "activation_byte": 1.5e-9,
    "pruned_ratio": 1.0,
}
WITH_FFHT: dict[str, float] = {"butterfly_byte": 2e-11}

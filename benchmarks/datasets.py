"""Real data. None of it ships with the package; doc/benchmarks.rst lists the files."""

import gzip
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io

from sklearn_triplespin._utils.typing import Array
from sklearn_triplespin.text import WordVectors

Split = tuple[Array, Array, Array, Array]

# Where Debian's dataset-fashion-mnist installs it.
FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")


class MissingDataError(FileNotFoundError):
    pass


def find(folder: Path | None, name: str) -> Path:
    if folder is None or not (folder / name).exists():
        raise MissingDataError(f"{name} was not found; name its folder with --data")
    return folder / name


def matlab(folder: Path | None, name: str) -> Array:
    X = scipy.io.loadmat(find(folder, f"{name}.mat"))["X"]
    return np.ascontiguousarray(X, np.float64)


def usps(folder: Path | None) -> Split:
    with np.load(find(folder, "usps.npz")) as data:
        return data["X_train"], data["X_test"], data["y_train"], data["y_test"]


def fashion_mnist(folder: Path | None, dtype: type = np.float32) -> Split:
    """Training and test images with pixels in [0, 1], then their labels."""

    def read(name: str, header: int) -> Array:
        path = FASHION_MNIST / f"{name}-ubyte.gz"
        path = path if path.exists() else find(folder, path.name)
        return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header)

    return (
        read("train-images-idx3", 16).reshape(-1, 784).astype(dtype) / 255,
        read("t10k-images-idx3", 16).reshape(-1, 784).astype(dtype) / 255,
        read("train-labels-idx1", 8),
        read("t10k-labels-idx1", 8),
    )


def tokens() -> tuple[Array, Array]:
    """100000 token embeddings of 384 features, and 2000 others, downloaded from Hugging Face."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    model = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
    with safe_open(hf_hub_download(model, "model.safetensors"), "np") as tensors:
        table = tensors.get_tensor("embeddings.word_embeddings.weight")
    rows = table[np.random.default_rng(0).permutation(len(table))[:102000]]
    return rows[:100000], rows[100000:]


def pretrained_words() -> tuple[WordVectors, Callable[[str], list[str]]]:
    """The token table of all-MiniLM-L6-v2 and its tokenizer, as doc/disc.rst downloads them."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open
    from tokenizers import Tokenizer

    model = "sentence-transformers/all-MiniLM-L6-v2"
    with safe_open(hf_hub_download(model, "model.safetensors"), "np") as tensors:
        table = tensors.get_tensor("embeddings.word_embeddings.weight")
    tokenizer = Tokenizer.from_file(hf_hub_download(model, "tokenizer.json")).compile()
    tokenize = partial(tokenizer.tokenize, add_special_tokens=False, padding=None, truncation=None)
    return WordVectors(tokenizer.get_vocab(), table), tokenize


def kin40k(folder: Path | None) -> Split:
    """The first 20000 rows and the next 4000, then their targets."""
    table = np.loadtxt(find(folder, "kin40k.csv.gz"), delimiter=",", max_rows=24000)
    X, y = table[:, :-1].copy(), table[:, -1].copy()
    return X[:20000], X[20000:], y[:20000], y[20000:]


def labelled_texts(folder: Path | None, name: str) -> tuple[list[str], list[str]]:
    lines = find(folder, name).read_text("utf-8", "replace").strip().split("\n")
    labels, texts = zip(*(line.rstrip().split("\t", 1) for line in lines), strict=True)
    return list(texts), list(labels)


def text_classes(folder: Path | None, name: str, part: str) -> tuple[list[str], Array]:
    """The "train" or "test" texts of "sst" or "trec", and their coarse classes."""
    texts, labels = labelled_texts(folder, f"{name}_{part}.csv")
    return texts, np.array([label.split(":")[0] for label in labels])

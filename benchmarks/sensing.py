"""DisC embeddings and matrix-free recovery."""

from functools import partial
from pathlib import Path

import numpy as np
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression, orthogonal_mp
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import DisCVectorizer, TripleSpinProjection
from sklearn_triplespin.sensing import recover_sparse

from . import datasets
from .measure import best_times, peak_bytes, row, timed


def trec_accuracy(data: Path | None, token_pattern: str = r"\S+") -> float:
    """The mean over five seeds. The questions come split into tokens by spaces."""
    (texts, labels), (tests, answers) = (
        datasets.labelled_texts(data, f"trec_{part}.csv") for part in ("train", "test")
    )
    y, y_test = ([label.split(":")[0] for label in part] for part in (labels, answers))
    scores = []
    for seed in range(5):
        vectorizer = DisCVectorizer(
            token_pattern=token_pattern, dtype=np.float32, random_state=seed
        )
        model = make_pipeline(vectorizer, LogisticRegression(max_iter=1000))
        scores.append(model.fit(texts, y).score(tests, y_test))
    return float(np.mean(scores))


def _sst_accuracy(data: Path | None, vectorizer: CountVectorizer | DisCVectorizer) -> float:
    train, test = (datasets.labelled_texts(data, f"sst_{part}.csv") for part in ("train", "test"))
    return make_pipeline(vectorizer, LogisticRegression(max_iter=1000)).fit(*train).score(*test)


def _compare_on_sst(data: Path | None) -> None:
    """1- and 2-grams of the data's own tokens. DisC's figure is the mean over five seeds."""
    bag = CountVectorizer(token_pattern=r"\S+", ngram_range=(1, 2))
    disc = partial(DisCVectorizer, token_pattern=r"\S+", dtype=np.float32)
    row("SST-2 accuracy of a bag of n-grams", _sst_accuracy(data, bag))
    scores = [_sst_accuracy(data, disc(random_state=seed)) for seed in range(5)]
    row("of DisC with random word vectors", np.mean(scores))


def bench_disc(data: Path | None) -> None:
    """fit_transform of 1- and 2-grams on SST-2, at 1600 a block; accuracy there and on TREC."""
    texts = datasets.labelled_texts(data, "sst_train.csv")[0]
    vectorizers = CountVectorizer(ngram_range=(1, 2)), DisCVectorizer(random_state=0)
    counts, ours = best_times(*(partial(v.fit_transform, texts) for v in vectorizers))
    row("time over CountVectorizer's", ours / counts)
    _compare_on_sst(data)
    row("TREC accuracy, 6 classes", trec_accuracy(data))
    row("with the default token pattern", trec_accuracy(data, vectorizers[1].token_pattern))


def bench_recovery(data: Path | None) -> None:
    """100 non-zeros among 2^16 from 4096 measurements, against orthogonal_mp on the
    dense matrix. Its memory is that matrix alone, and building it is not timed."""
    rng, x = np.random.default_rng(0), np.zeros(2**16)
    x[rng.choice(len(x), 100, replace=False)] = rng.standard_normal(100)
    projection = TripleSpinProjection(4096, random_state=0).fit([x])
    operator, y = projection.as_linear_operator(), projection.transform([x])[0]
    dense = np.asfortranarray(projection.components_)
    peer = timed(partial(orthogonal_mp, dense, y, n_nonzero_coefs=100, copy_X=False))[0]
    row("", "seconds", "speed-up", "memory gain", "error")
    for method in "omp", "basis_pursuit":
        recover = partial(recover_sparse, operator, y, method=method)
        seconds, (peak, found) = timed(recover)[0], peak_bytes(recover)
        row(method, seconds, peer / seconds, dense.nbytes / peak, float(np.abs(found - x).max()))

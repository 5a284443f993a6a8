"""DisC embeddings against a bag of n-grams."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline, make_union

from sklearn_triplespin import DisCVectorizer
from sklearn_triplespin._utils.typing import Array, Data

from . import datasets
from .measure import best_times
from .results import record

Texts = tuple[list[str], Array]

# Both data sets come split into tokens by spaces.
OWN_TOKENS = r"\S+"
SEEDS = range(5)


def _choose_c(X: Data, y: Array) -> float:
    """C grows tenfold until the accuracy over three folds stops rising."""
    folds = list(StratifiedKFold(3, shuffle=True, random_state=0).split(X, y))
    models = [LogisticRegression(max_iter=1000, warm_start=True) for _ in folds]
    best_c, best_score = 0.0, 0.0
    for C in 0.01, 0.1, 1.0, 10.0, 100.0, 1000.0:
        scores = [
            model.set_params(C=C).fit(X[fitted], y[fitted]).score(X[held], y[held])
            for model, (fitted, held) in zip(models, folds, strict=True)
        ]
        if np.mean(scores) <= best_score:
            break
        best_c, best_score = C, float(np.mean(scores))
    return best_c


def _whole_job(vectorizer: Any, train: Texts, test: Texts) -> tuple[float, float]:
    """C and the test accuracy."""
    # Neither vectorizer learns from the labels, and a column that is empty in a fold gets
    # no weight there. So the folds can share the features.
    X, y = vectorizer.fit_transform(train[0]), train[1]
    C = _choose_c(X, y)
    model = LogisticRegression(C=C, max_iter=1000).fit(X, y)
    return C, model.score(vectorizer.transform(test[0]), test[1])


def _random_accuracy(seed: int, C: float, pattern: str, train: Texts, test: Texts) -> float:
    vectorizer = DisCVectorizer(token_pattern=pattern, dtype=np.float32, random_state=seed)
    model = make_pipeline(vectorizer, LogisticRegression(C=C, max_iter=1000))
    return model.fit(*train).score(*test)


def _split(data: Path | None, name: str) -> tuple[Texts, Texts]:
    return datasets.text_classes(data, name, "train"), datasets.text_classes(data, name, "test")


def bench_disc(data: Path | None) -> None:
    """Logistic regression on SST-2 and TREC, with C chosen on the training set. Random vectors
    give the mean of five seeds, at the C of the first."""
    splits = {"SST-2": _split(data, "sst"), "TREC, 6 classes": _split(data, "trec")}
    vectors, tokenize = datasets.pretrained_words()
    bag = CountVectorizer(token_pattern=OWN_TOKENS, ngram_range=(1, 2), dtype=np.float32)
    random = DisCVectorizer(token_pattern=OWN_TOKENS, dtype=np.float32, random_state=SEEDS[0])
    pretrained = partial(
        DisCVectorizer,
        word_vectors=vectors,
        tokenizer=tokenize,
        token_pattern=None,
        dtype=np.float32,
    )
    sides = {
        "bag of 1- and 2-grams": bag,
        "DisC, random vectors": random,
        "DisC, pretrained vectors": pretrained(),
        "DisC, pretrained, 1-grams": pretrained(ngram_range=(1, 1)),
        "the bag joined with those 1-grams": make_union(bag, pretrained(ngram_range=(1, 1))),
    }
    for name, split in splits.items():
        for label, vectorizer in sides.items():
            C, score = _whole_job(clone(vectorizer), *split)
            if vectorizer is random:
                others = (_random_accuracy(seed, C, OWN_TOKENS, *split) for seed in SEEDS[1:])
                score = float(np.mean([score, *others]))
            record("disc", label, {name: f"{score:.3f}"})


def trec_accuracy(data: Path | None, token_pattern: str = OWN_TOKENS) -> float:
    """The mean over the seeds of random vectors, at C=1."""
    split = _split(data, "trec")
    return float(np.mean([_random_accuracy(seed, 1.0, token_pattern, *split) for seed in SEEDS]))


def bench_disc_defaults(data: Path | None) -> None:
    """fit_transform of 1- and 2-grams on SST-2, at 1600 a block; and what the default token
    pattern costs on TREC."""
    texts = datasets.labelled_texts(data, "sst_train.csv")[0]
    vectorizers = CountVectorizer(ngram_range=(1, 2)), DisCVectorizer(random_state=0)
    counts, ours = best_times(*(partial(v.fit_transform, texts) for v in vectorizers))
    record("disc_defaults", "SST-2", {"speed-up": counts / ours})
    loss = trec_accuracy(data) - trec_accuracy(data, vectorizers[1].token_pattern)
    record("disc_defaults", "TREC", {"accuracy lost to the default token pattern": loss})

"""
Text classification before and after a linear map
=================================================

The texts here are sentences from the docstrings of three SciPy modules, and the task is to name
the module. With random word vectors, :class:`~sklearn_triplespin.DisCVectorizer` is nearly as
accurate as exact counts of words and pairs of words (a "bag of n-grams").

The embeddings stay useful after they are multiplied by a fixed matrix, as long as that matrix has
a high stable rank. The stable rank counts the directions that a matrix passes at nearly full
strength.
"""

import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy import linalg, optimize, signal
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import DisCVectorizer
from sklearn_triplespin.sensing import stable_rank

labels = {}
for module in linalg, optimize, signal:
    for _, function in inspect.getmembers(module, inspect.isfunction):
        prose = " ".join((function.__doc__ or "").split("Examples")[0].split())
        for sentence in re.findall(r"[A-Z][a-z ,]{40,}\.", prose):
            labels[sentence] = module.__name__
texts, tests, y, y_test = train_test_split(list(labels), list(labels.values()), random_state=0)


def accuracy(vectorizer):
    model = make_pipeline(vectorizer, LogisticRegression(max_iter=1000))
    return model.fit(texts, y).score(tests, y_test)


maps = [sp.diags(np.exp(-np.arange(1600) / reach)) for reach in (3, 10, 30, 100, 300, 1000)]
scores = [
    accuracy(DisCVectorizer(linear_maps=[M * (40 / sp.linalg.norm(M))] * 2, random_state=0))
    for M in maps
]
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.semilogx([stable_rank(M) for M in maps], scores, "o-", label="DisC after the map")
ax.axhline(accuracy(DisCVectorizer(random_state=0)), color="C1", label="DisC")
ax.axhline(
    accuracy(CountVectorizer(ngram_range=(1, 2))), color="k", linestyle=":", label="bag of n-grams"
)
ax.set(xlabel="stable rank of the map", ylabel="test accuracy")
ax.legend()
plt.show()

"""
RBFSampler and TripleSpin side by side
======================================

This example runs one Pipeline with :class:`~sklearn.kernel_approximation.RBFSampler` and again
with :class:`~sklearn_triplespin.TripleSpinRandomFeatures`. It compares their accuracy, the error
of their kernel estimates, their speed and their size.

There are two tasks. The first is to recognise handwritten digits, which have 64 features. The
second is to tell which of two photographs a patch came from, and has 3072 features. The command
``make demo`` runs this file.
"""

import argparse
import pickle
import timeit
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone
from sklearn.datasets import load_digits, load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import TripleSpinRandomFeatures, show_config

parser = argparse.ArgumentParser()
parser.add_argument("--save", type=Path, help="write the plot here, and show nothing")
save = parser.parse_args().save
show_config()


def digits():
    X, y = load_digits(return_X_y=True)
    return train_test_split(X.astype(np.float32), y, random_state=0)


def patches():
    """Cut training and test patches from alternate stripes, so that they share no pixel."""
    split = []
    for offset in 0, 64:
        found = [
            extract_patches_2d(
                photo[:, left : left + 64], (32, 32), max_patches=150, random_state=0
            )
            for photo in load_sample_images().images
            for left in range(offset, 640, 128)
        ]
        split.append(np.concatenate(found).reshape(1500, -1).astype(np.float32) / 255)
    labels = np.repeat([0, 1], 750)
    return *split, labels, labels


def measure(features, X, X_test, y, y_test):
    model = make_pipeline(features, RidgeClassifier(alpha=0.1)).fit(X, y)
    sample = X_test[:: len(X_test) // 400]
    K = rbf_kernel(sample, gamma=1 / (X.shape[1] * X.var()))
    # The error varies widely from seed to seed on these data, so average it over eight seeds.
    draws = (clone(features).set_params(random_state=seed).fit(X) for seed in range(8))
    maps = (draw.transform(sample) for draw in draws)
    errors = [np.linalg.norm(K - Z @ Z.T) / np.linalg.norm(K) for Z in maps]
    seconds = min(timeit.repeat(lambda: features.transform(X), number=1, repeat=3))
    return {
        "accuracy": model.score(X_test, y_test),
        "kernel error": np.mean(errors),
        "transform, ms": 1000 * seconds,
        "model, KiB": len(pickle.dumps(features)) / 1024,
    }


# %%
# Both transformers get the same arguments, so only the class differs.
tasks = {"digits": digits(), "patches": patches()}
kinds = {"RBFSampler": RBFSampler, "TripleSpin": TripleSpinRandomFeatures}
results = {
    (task, name): measure(kind(gamma="scale", n_components=4096, random_state=0), *data)
    for task, data in tasks.items()
    for name, kind in kinds.items()
}
columns = list(results["digits", "TripleSpin"])
print(f"\n{'':<20}" + "".join(f"{column:>15}" for column in columns))
for (task, name), result in results.items():
    cells = (f"{value:15.{4 if value < 1.01 else 1}f}" for value in result.values())
    print(f"{task:<9}{name:<11}" + "".join(cells))

# %%
figure, axes = plt.subplots(1, 4, figsize=(11, 3.2), layout="constrained")
for ax, column in zip(axes, columns, strict=True):
    for shift, name in zip((-0.2, 0.2), kinds, strict=True):
        values = [results[task, name][column] for task in tasks]
        ax.bar(np.arange(2) + shift, values, 0.4, label=name, log="," in column)
    ax.set(title=column, xticks=[0, 1], xticklabels=list(tasks))
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
if save:
    save.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(save, dpi=120)
    print(f"\nThe plot is in {save}")
else:
    plt.show()

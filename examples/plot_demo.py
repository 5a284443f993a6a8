"""
SVC and TripleSpin side by side
===============================

This example fits :class:`~sklearn.svm.SVC` and
:class:`~sklearn_triplespin.TripleSpinKernelClassifier` to the same images, and predicts others.
It compares their accuracy, the time of the whole job, and the size of the saved model. The
command ``make demo`` runs this file.

The task is to recognise handwritten digits that are not centred. SVC's time grows at least as the
square of the number of images, so the gap widens on larger data.
"""

import argparse
import itertools
import pickle
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import zoom
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC

from sklearn_triplespin import TripleSpinKernelClassifier, show_config

parser = argparse.ArgumentParser()
parser.add_argument("--save", type=Path, help="write the plot here, and show nothing")
save = parser.parse_args().save
show_config()


# %%
# Each digit is enlarged to 16 x 16 pixels, and put in nine places in a frame of 22 x 22. The split
# comes first, so that no test image is a shifted copy of a training image.
def shifted(images, labels):
    large = zoom(images.astype(np.float32) / 16, (1, 2, 2), order=1)
    places = itertools.product((0, 3, 6), repeat=2)
    frames = [np.pad(large, [(0, 0), (top, 6 - top), (left, 6 - left)]) for top, left in places]
    return np.concatenate(frames).reshape(-1, 22 * 22), np.tile(labels, len(frames))


digits = load_digits()
train, test = train_test_split(np.arange(len(digits.target)), random_state=0)
X, y = shifted(digits.images[train], digits.target[train])
X_test, y_test = shifted(digits.images[test], digits.target[test])
print(f"\n{len(X)} images to fit and {len(X_test)} to predict, of {X.shape[1]} pixels each")


# %%
# All three models get the same ``C`` and the same kernel. Left to itself, ours chooses between the
# exact kernel and random features. With ``n_components`` it takes features, and then the size of
# the model does not depend on the number of images.
def measure(model):
    start = time.perf_counter()
    predictions = model.fit(X, y).predict(X_test)
    seconds = time.perf_counter() - start
    return np.mean(predictions == y_test), seconds, len(pickle.dumps(model)) / 2**20


models = {
    "SVC": SVC(C=10),
    "TripleSpin": TripleSpinKernelClassifier(C=10, random_state=0),
    "TripleSpin, 16384 features": TripleSpinKernelClassifier(
        C=10, n_components=16384, random_state=0
    ),
}
columns = {"accuracy": "{:.3f}", "fit and predict, s": "{:.1f}", "model, MiB": "{:.1f}"}
results = []
print(f"\n{'':<28}" + "".join(f"{column:>20}" for column in columns))
for name, model in models.items():
    results.append(measure(model))
    cells = map(str.format, columns.values(), results[-1])
    print(f"{name:<28}" + "".join(f"{cell:>20}" for cell in cells), flush=True)

# %%
figure, axes = plt.subplots(1, 3, figsize=(10, 2.4), sharey=True, layout="constrained")
for ax, column, values in zip(axes, columns, np.transpose(results), strict=True):
    bars = ax.barh(list(models), values, color=["C0", "C1", "C2"])
    ax.bar_label(bars, fmt=columns[column], padding=3)
    ax.set(title=column, xmargin=0.25)
axes[0].invert_yaxis()
if save:
    save.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(save, dpi=120)
    print(f"\nThe plot is in {save}")
else:
    plt.show()

"""
A classifier in ONNX Runtime
============================

This example exports a :class:`~sklearn_triplespin.TripleSpinKernelClassifier` to ONNX, and runs the
file with ONNX Runtime alone. The same classifier on a dense Gaussian matrix is as accurate, but its
file is far larger and it answers a single row later. See :ref:`onnx`.
"""

# %%
# Fit and export
# --------------
# The digits are enlarged to 32 x 32 pixels. Importing ``sklearn_triplespin.onnx`` registers our
# estimators with skl2onnx.

import tempfile
from pathlib import Path

import numpy as np
from scipy.ndimage import zoom
from skl2onnx import to_onnx
from sklearn.datasets import load_digits
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

import sklearn_triplespin.onnx  # noqa: F401
from sklearn_triplespin import TripleSpinKernelClassifier

digits = load_digits()
X = zoom(digits.images.astype(np.float32), (1, 4, 4), order=1).reshape(-1, 32 * 32)
X_train, X_test, y_train, y_test = X[::2], X[1::2], digits.target[::2], digits.target[1::2]

folder = tempfile.TemporaryDirectory()
files = {name: Path(folder.name, f"{name}.onnx") for name in ("hadamard", "gaussian")}
for structure, file in files.items():
    classifier = TripleSpinKernelClassifier(n_components=4096, structure=structure, random_state=0)
    model = make_pipeline(Normalizer(), classifier).fit(X_train, y_train)
    file.write_bytes(to_onnx(model, X_train[:1]).SerializeToString())
    print(f"{structure}: accuracy {model.score(X_test, y_test):.3f} in scikit-learn")

# %%
# Predict with ONNX Runtime alone
# -------------------------------
# From here on, nothing uses scikit-learn or this package.

import timeit
from functools import partial

import matplotlib.pyplot as plt
import onnxruntime

options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
sizes, times = [], []
for structure, file in files.items():
    session = onnxruntime.InferenceSession(file, options)
    labels, scores = session.run(None, {"X": X_test})
    print(f"{structure}: accuracy {np.mean(labels == y_test):.3f} in ONNX Runtime")
    one_row = partial(session.run, None, {"X": X_test[:1]})
    times.append(1e6 * min(timeit.repeat(one_row, number=1, repeat=200)))
    sizes.append(file.stat().st_size / 1024)
folder.cleanup()

figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
for ax, values, label in zip(axes, (sizes, times), ("KiB", "microseconds a row"), strict=True):
    ax.bar_label(ax.bar(list(files), values), fmt="%.0f")
    ax.set(xlabel="structure", ylabel=label)
    ax.margins(y=0.15)
plt.show()

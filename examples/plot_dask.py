"""
Training on features that are never stored
==========================================

Given Dask arrays, the same Pipeline makes its random features chunk by chunk on each pass
of the classifier. This runs on Dask's local threads; with a ``distributed.Client`` open, it
would run on that cluster.
"""

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import NewtonSketchLogisticRegression, TripleSpinRandomFeatures

rng = da.random.default_rng(0)
X = rng.uniform(-3, 3, (100000, 2), chunks=(10000, 2))
y = da.sin(2 * X[:, 0]) * da.sin(2 * X[:, 1]) + 0.3 * rng.standard_normal(100000, chunks=10000) > 0

model = make_pipeline(
    TripleSpinRandomFeatures(n_components=256, random_state=0),
    NewtonSketchLogisticRegression(random_state=0, verbose=1),
).fit(X, y)
print(f"accuracy: {(model.predict(X) == y).mean().compute():.3f}")

grid = np.dstack(np.meshgrid(*[np.linspace(-3, 3, 150)] * 2)).reshape(-1, 2)
figure, ax = plt.subplots(figsize=(5, 4), layout="constrained")
image = ax.imshow(
    model.predict_proba(grid)[:, 1].reshape(150, 150), extent=(-3, 3, -3, 3), origin="lower"
)
figure.colorbar(image, label="probability of class 1")
plt.show()

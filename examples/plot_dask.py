"""
Training on features that are never stored
==========================================

When a Pipeline is given Dask arrays, it computes its random features chunk by chunk, each time
the classifier passes over the data. The features therefore never have to fit in memory. This
example runs on Dask's local threads. If you open a ``distributed.Client`` first, the same code
runs on that cluster.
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

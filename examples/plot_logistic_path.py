"""
The path of an L1 penalty
=========================

As ``C`` grows the penalty weakens, and features enter the model one after another. The score on
held-out rows rises until the model begins to fit noise. Here 8 of 60 features matter.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit

from sklearn_triplespin import NewtonSketchLogisticRegressionCV

rng = np.random.default_rng(0)
X = rng.standard_normal((600, 60)) + 0.5 * rng.standard_normal((600, 1))
y = rng.random(600) < expit(X[:, :8] @ np.linspace(-1.5, 1.5, 8))

model = NewtonSketchLogisticRegressionCV(Cs=np.logspace(-2.5, 1.5, 30), l1_ratios=[1])
model.fit(X, y)
print(f"C = {model.C_:.2f} keeps {np.count_nonzero(model.coef_)} of 60 features")

# %%
# The axes of ``coefs_paths_`` are the folds, the shares of L1, the values of ``C``, the rows of
# ``coef_``, and the features followed by the intercept.
path = model.coefs_paths_[:, 0, :, 0, :-1].mean(axis=0)
scores = model.scores_[:, 0]

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.semilogx(model.Cs_, path[:, 8:], color="lightgray")
left.semilogx(model.Cs_, path[:, :8])
left.set(xlabel="C", ylabel="mean coefficient", title="Irrelevant features are gray")
right.semilogx(model.Cs_, scores.T, color="lightgray")
right.semilogx(model.Cs_, scores.mean(axis=0))
right.set(xlabel="C", ylabel="negative log loss", title="Each fold's score, and the mean")
for axes in left, right:
    axes.axvline(model.C_, color="black", linestyle=":")
plt.show()

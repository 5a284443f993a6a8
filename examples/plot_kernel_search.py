"""
The scores of a search for C and gamma
======================================

:class:`~sklearn_triplespin.TripleSpinKernelClassifierCV` tries a wide grid on a small part of the
rows, and only the leaders and their neighbours on more. This example plots where it looked, and
what it found there.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_classification

from sklearn_triplespin import TripleSpinKernelClassifierCV

X, y = make_classification(7000, 10, n_informative=6, n_clusters_per_class=6, random_state=0)
model = TripleSpinKernelClassifierCV(random_state=0).fit(X, y)
print(f"C={model.C_:.3g}, gamma={model.gamma_:.3g}: held-out accuracy {model.best_score_:.3f}")

# %%
# Each dot is a setting, with its score on the most training rows that it got. More rows give a
# larger dot, and also a higher score.
results = model.cv_results_
figure, ax = plt.subplots(figsize=(6.5, 4.5), layout="constrained")
dots = ax.scatter(
    results["param_C"],
    results["param_gamma"],
    s=8 * np.sqrt(results["n_train_rows"]),
    c=results["mean_test_score"],
    edgecolors="black",
)
ax.plot(model.C_, model.gamma_, "r*", markersize=12, label="chosen")
ax.set(xscale="log", yscale="log", xlabel="C", ylabel="gamma", xmargin=0.1, ymargin=0.1)
ax.legend(loc="lower left", bbox_to_anchor=(0, 1))
figure.colorbar(dots, label="held-out accuracy")
plt.show()

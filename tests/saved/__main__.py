import pickle

import numpy as np
import skops.io

from sklearn_triplespin._utils.migrations import FORMAT_VERSION

from . import FOLDER, fitted_models, learnt_models, output

models, stem = fitted_models() | learnt_models(), FOLDER / f"format-{FORMAT_VERSION}"
with stem.with_suffix(".pickle").open("xb") as file:
    pickle.dump(models, file, protocol=5)
skops.io.dump(models, stem.with_suffix(".skops"), compression=8)
np.savez(stem.with_suffix(".npz"), **{name: output(m) for name, m in models.items()})

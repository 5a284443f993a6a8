"""Records and compares what two estimators give."""

import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal


def recorded(function, *arguments):
    """The result, and the kinds of warning given on the way."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return function(*arguments), {warning.category: str(warning.message) for warning in caught}


def assert_same(ours, theirs, atol, where="the result"):
    """Nested results agree in type and shape, labels exactly and numbers within atol."""
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys(), where
        for key in theirs:
            assert_same(ours[key], theirs[key], atol, key)
    elif isinstance(theirs, list | tuple):
        for a, b in zip(ours, theirs, strict=True):
            assert_same(a, b, atol, where)
    else:
        assert type(ours) is type(theirs), where
        ours, theirs = (a.toarray() if sp.issparse(a) else np.asarray(a) for a in (ours, theirs))
        close = partial(assert_allclose, rtol=0, atol=atol)
        check = close if theirs.dtype.kind == "f" else assert_array_equal
        check(ours, theirs, err_msg=where, strict=True)

"""Ways to spoil the arguments of a compiled routine."""

import numpy as np
from numpy.lib.stride_tricks import as_strided


def unaligned(a):
    memory = np.zeros(a.nbytes + 1, np.uint8)
    return memory[1:].view(a.dtype).reshape(a.shape)


ARRAY_DAMAGE = [
    lambda a: a[:-1],
    lambda a: a[..., :-1],
    lambda a: a[..., :1],
    lambda a: a[:0],
    lambda a: a[..., :0],
    lambda a: a[::-1],
    lambda a: a[..., ::-1],
    lambda a: a[..., ::2],
    lambda a: a[None],
    lambda a: a.T,
    lambda a: np.concatenate([a, a]),
    lambda a: np.concatenate([a, a], axis=-1),
    lambda a: np.asfortranarray(a),
    lambda a: a.astype(np.float32),
    lambda a: a.astype(np.int32),
    lambda a: a.astype(a.dtype.newbyteorder()),
    lambda a: a.astype(object),
    lambda a: a + 50,
    lambda a: -a,
    lambda a: as_strided(a, writeable=False),
    unaligned,
]
OTHER_VALUES = [
    (2, (9,)),
    (30, (3, 4)),
    (2, (3, 5)),
    None,
    "x",
    b"12345678",
    -1,
    0,
    1,
    63,
    65,
    71,
    2**31,
    2**63 - 1,
    2**70,
]

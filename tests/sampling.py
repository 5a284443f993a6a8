"""Samples the combinations of a test's parameters, unless --all-combinations is given.

Every value of every parameter still runs. A test marked ``pairwise`` also runs every pair of
values of two parameters. One marked ``each_name`` counts the names of one ``parametrize`` as
parameters of their own. The choice is fixed, so each run takes the same tests.
"""

import itertools
import random
from collections import defaultdict


def _values(item):
    """What stands for the item's value on each axis. One ``parametrize`` is one axis."""
    params = dict(item.callspec.params)
    axes = []
    for mark in item.iter_markers("parametrize"):
        names = mark.args[0]
        axes.append(names.replace(" ", "").split(",") if isinstance(names, str) else list(names))
    if item.get_closest_marker("each_name"):
        axes = []
    axes += [[name] for name in params if not any(name in axis for axis in axes)]
    return [tuple((name, id(params[name])) for name in axis) for axis in axes]


def _covering(items):
    """Few of one test's items, chosen greedily, that have all its values or pairs."""
    size = 2 if items[0].get_closest_marker("pairwise") else 1
    values = {item: _values(item) for item in items}
    covers = {item: set(itertools.combinations(v, min(size, len(v)))) for item, v in values.items()}
    missing = set().union(*covers.values())
    # Shuffled, or the first value of a short axis would fill every remaining place.
    order = random.Random(items[0].originalname).sample(items, len(items))
    while missing:
        best = max(order, key=lambda item: len(covers[item] & missing))
        missing -= covers[best]
        order.remove(best)
        yield best


def not_sampled(items):
    tests = defaultdict(list)
    for item in items:
        if hasattr(item, "callspec") and len(_values(item)) > 1:
            tests[item.parent, item.originalname].append(item)
    return {item for own in tests.values() for item in set(own) - set(_covering(own))}

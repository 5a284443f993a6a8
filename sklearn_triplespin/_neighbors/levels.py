"""What the tuning found: how hard to search for each number of neighbours."""

from typing import NamedTuple

import numpy as np

from .._backend.cell_arrays import Effort
from .._utils.state import read_array, read_int, require
from .._utils.typing import State
from .cell_search import Work

# For fewer or more neighbours than were measured, the reach grows by this factor.
_UNTUNED_FACTOR = 1.2
_MAX_PROBES = 2**20
_LEVEL_FIELDS = 3 + len(Effort._fields) + len(Work._fields)


class Level(NamedTuple):
    """The effort for k neighbours, with the recall and the work that were measured."""

    k: int
    effort: Effort
    recall: float
    work: Work
    # The buckets of the hash tables to try before the cells.
    probes: int = 0


class Tuning(NamedTuple):
    # The number of rows at the time.
    n_rows: int
    # In ascending order of k. Without any, the search is exact.
    levels: tuple[Level, ...] = ()

    @classmethod
    def from_state(cls, state: State) -> "Tuning":
        table = read_array(state, "levels", (read_int(state, "n_levels", 0), _LEVEL_FIELDS), float)
        valid = np.isfinite(table).all() and (np.diff(table[:, 0], prepend=0) >= 1).all()
        require(valid, "'levels' is out of order")
        levels = tuple(
            Level(int(k), Effort(*row[:4]), row[4], Work(*row[5:]), int(probes))
            for k, *row, probes in table.tolist()
        )
        for _, effort, _, work, probes in levels:
            inside = effort.reach > 0 and min(work) >= 0 and 0 <= probes <= _MAX_PROBES
            require(inside, "'levels' is out of range")
        return cls(read_int(state, "n_tuned", 0), levels)

    def to_state(self) -> State:
        table = [(k, *effort, recall, *work, p) for k, effort, recall, work, p in self.levels]
        levels = np.array(table, float).reshape(-1, _LEVEL_FIELDS)
        return {"n_tuned": self.n_rows, "n_levels": len(table), "levels": levels}

    def level(self, k: int) -> Level:
        """A level also serves one more neighbour, which a graph spends on the point itself."""
        below = [level for level in self.levels if level.k <= k][-1:]
        above = [level for level in self.levels if level.k > k][:1]
        if below and k <= below[0].k + 1:
            return below[0]
        if below and above:
            reach = max(below[0].effort.reach, above[0].effort.reach)
        else:
            reach = min((below + above)[0].effort.reach * _UNTUNED_FACTOR, 1)
        nearest = (above + below)[0]
        work = nearest.work._replace(measurements=nearest.work.measurements * k / nearest.k)
        return Level(k, nearest.effort._replace(reach=reach), nearest.recall, work)

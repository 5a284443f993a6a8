"""The hot loops, behind one interface: compiled where possible, and else in NumPy."""

from .numpy import Backend
from .readout import Activation, Readout
from .selection import current_backend

__all__ = ["Activation", "Backend", "Readout", "current_backend"]

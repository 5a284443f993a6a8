"""The hot loops, behind one interface: compiled where possible, and else in NumPy."""

from .epilogue import Activation, OutputMap
from .interface import Backend
from .selection import current_backend

__all__ = ["Activation", "Backend", "OutputMap", "current_backend"]

"""The hot loops, behind one interface: compiled where possible, and else in NumPy."""

from .readout import Activation, Readout
from .selection import Backend, current_backend, native_backend

__all__ = ["Activation", "Backend", "Readout", "current_backend", "native_backend"]

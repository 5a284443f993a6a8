"""Sets each estimator beside the class that it replaces, over what users do with it.

``tables.py`` makes the data and ``grid.py`` lists the cells. To add an estimator, subclass
``Cell`` as ``neighbors.py`` does, and list its cells in ``grid.py``.
"""

"""The estimators on Dask arrays. Other packages import only ``lazy.py``."""

"""The estimators on Dask arrays. Only ``_lazy.py`` imports this."""

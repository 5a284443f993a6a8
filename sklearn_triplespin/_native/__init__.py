"""The compiled kernels. ``_kernels`` is absent where the install had no compiler."""

"""What every layer shares: checks of data and parameters, saved state, and progress."""

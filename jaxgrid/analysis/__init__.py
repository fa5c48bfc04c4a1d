"""Questions that take many runs: sweeps, sensitivity, rare events, slopes and best plans."""

"""Fitting by gradients through the deterministic limit."""

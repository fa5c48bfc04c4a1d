"""Propensities as trees of terms, with their sums over sites and groups, for a kernel."""

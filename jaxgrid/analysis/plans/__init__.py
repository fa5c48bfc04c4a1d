"""The best values of some controls."""

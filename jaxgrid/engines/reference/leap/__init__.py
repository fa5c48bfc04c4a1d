"""Tau-leaping."""

"""Rates as small expression trees."""

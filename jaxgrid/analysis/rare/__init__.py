"""The chance of a rare event, by splitting."""

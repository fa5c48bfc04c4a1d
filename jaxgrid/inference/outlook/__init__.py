"""A forecast from counts alone: an SEIRS model for each place, whose transmission drifts."""

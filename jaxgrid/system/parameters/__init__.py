"""The kinds of parameter. Each answers for itself, as `base.Parameter` sets out."""

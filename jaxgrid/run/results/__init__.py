"""One run, and the questions asked of any result."""

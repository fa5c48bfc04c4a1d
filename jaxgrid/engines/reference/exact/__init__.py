"""The jump process itself, event by event."""

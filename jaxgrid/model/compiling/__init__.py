"""From what the user wrote to a `System`."""

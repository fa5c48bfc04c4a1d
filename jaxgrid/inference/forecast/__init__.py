"""What comes next, and how well that was foretold."""

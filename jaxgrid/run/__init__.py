"""Running a system: one replica, batches of them, their results, and the store."""

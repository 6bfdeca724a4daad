"""The sync client: each class is its async twin, on the blocking runtime."""

"""Real TCP runs through a shaped link."""

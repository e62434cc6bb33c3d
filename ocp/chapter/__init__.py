"""A results chapter: what is computed, and how it is told."""

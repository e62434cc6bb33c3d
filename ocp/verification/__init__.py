"""Decides what a result is worth, in the same way for both methods."""

"""Theorems about a model, each step of which is checked in exact arithmetic."""

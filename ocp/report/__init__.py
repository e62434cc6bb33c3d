"""Figures, pages and files. No numerics."""

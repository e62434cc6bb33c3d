"""Measurements against peers and against the targets. Run: python -m benchmarks"""

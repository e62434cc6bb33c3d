"""Questions that take several solves: comparison, strategies, scans, benchmarks."""

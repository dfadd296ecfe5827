"""Benchmark runs: datasets, graders and runners."""

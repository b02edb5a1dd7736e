"""Benchmarks of limits that must hold across the drift."""

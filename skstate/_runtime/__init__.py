"""Compilation and its cache, vector instructions, workers, progress and memory limits."""

"""Starts real facstore processes and makes their data, for benchmarks and tests alike."""

"""Latencies, verdicts and intervals."""

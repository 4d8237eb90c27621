"""Latency estimators and what they share."""

"""Simulated sessions with their truth."""

"""Telling targets from other markers, as they come."""

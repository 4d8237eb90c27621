"""Telling targets from other flashes."""

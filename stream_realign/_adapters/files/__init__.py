"""Recordings, configs, models and the output folder."""

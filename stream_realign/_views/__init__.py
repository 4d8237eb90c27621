"""Figures, the live monitor and the session report."""

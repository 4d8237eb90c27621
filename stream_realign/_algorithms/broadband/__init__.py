"""Broadband envelopes and their onsets (Coon and Schalk, 2016)."""

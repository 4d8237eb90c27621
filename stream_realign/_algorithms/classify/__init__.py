"""Telling responses to targets from those to other stimuli."""

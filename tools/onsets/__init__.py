"""Broadband onsets."""

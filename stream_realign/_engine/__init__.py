"""Samples and markers in, messages out. No socket, file, thread or wall clock."""

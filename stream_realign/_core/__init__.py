"""The engine: samples and markers in, messages out. No socket, thread or wall clock."""

"""Time stamps and markers."""

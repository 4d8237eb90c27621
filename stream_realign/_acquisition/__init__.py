"""From samples and markers to epochs."""

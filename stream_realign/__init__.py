"""Single-trial latencies and realigned templates from live brain signals."""

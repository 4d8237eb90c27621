"""From epochs to latencies, templates and verdicts."""

"""What every stage builds on: its base class, its input, saved state and schedules."""

"""What release 0.1.0 wrote and promised. README.md says how it was made."""

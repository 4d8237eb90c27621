"""Speed, and the live service."""

"""What joins adapters to the engine: threads, sessions and clients."""

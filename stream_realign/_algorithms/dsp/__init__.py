"""Signal processing that knows nothing of trials."""

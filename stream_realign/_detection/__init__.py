"""Finding responses without markers."""

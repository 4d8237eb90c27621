"""Detection without markers."""

"""Which channels are analysed, and which are bad for a while."""

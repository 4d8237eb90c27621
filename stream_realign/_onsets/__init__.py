"""From the broadband envelope to onsets."""

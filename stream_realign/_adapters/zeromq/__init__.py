"""The wire format, the publisher, the control socket and their clients."""

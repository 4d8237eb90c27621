"""Everything that touches the outside: LSL, ZeroMQ and files."""

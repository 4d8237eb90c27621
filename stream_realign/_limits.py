"""Sizes past which input is refused. All lie well above real use."""

MAX_CHANNELS = 4096
MAX_RATE = 100_000.0  # Hz
MAX_VALUES_PER_SECOND = 20_000_000  # channels x rate
MAX_WINDOW = 30.0  # seconds from the marker, either way
MAX_MARKER_RATE = 200  # matched markers in one second
MAX_CONDITIONS = 256
MAX_COMPONENTS = 8
MAX_GRID = 2000  # settings that tuning tries
MAX_CONFIG_BYTES = 1_000_000
MAX_REQUEST_BYTES = 65_536

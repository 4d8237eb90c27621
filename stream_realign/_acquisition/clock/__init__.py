"""Each sample's time, from stamps that come late."""

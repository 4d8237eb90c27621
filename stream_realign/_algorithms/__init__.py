"""The mathematics. Arrays run (trials, time, channels), leading axes left out as needed."""

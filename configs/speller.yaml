# For a row and column speller: examples/speller.py, or `simulate speller`. All times are seconds.
conditions:                         # in calibration, markers read `row 2 target` or `row 2 other`
  target: ["* target"]
  other: ["* other"]
align:
  components:
    p3: {window: [0.05, 0.7], max_shift: 0.15}
classify:
  target: target
  other: other
  unknown: ["row *", "column *"]    # afterwards they read `row 2`: scored, and never learned from

# Calibrate on the markers of replay_data/eeg.xdf, and find its responses without them.
conditions:
  target: [stimulus]
align:
  components:
    p3: {window: [0.1, 0.6], max_shift: 0.2}
detect:
  false_alarms: 2 # in a minute of rest

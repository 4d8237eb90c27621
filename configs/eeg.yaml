# For replay_data/eeg.xdf: a P3 with 60 ms of jitter in 8 channels of EEG. All times are seconds.
signal: {type: EEG}        # optional while only one stream fits
markers: {type: Markers}
conditions:                # a name, then the markers that make its trials; each has its own model
  stimulus: [stimulus]
align:
  components:
    p3:
      window: [0.1, 0.6]   # where the response lies at its average latency
      max_shift: 0.2       # how far one trial may be early or late: about three SDs of jitter
publish:                   # these are the defaults
  address: tcp://127.0.0.1:5570
  control: tcp://127.0.0.1:5571

# For replay_data/dvca.xdf: two components that vary apart from each other, on one channel.
conditions:
  stimulus: [stimulus]
align:
  method: bayes            # try dvca for the published method
  components:              # each gets its own latency and amplitude in every trial
    early: {window: [0.065, 0.125], max_shift: 0.03}
    late: {window: [0.14, 0.235], max_shift: 0.075}

# For replay_data/ecog.xdf: a broadband burst that travels across 4 of 8 channels.
conditions:
  stimulus: [stimulus]
onsets:                    # with no `align` section, only onsets are found
  band: [70, 170]          # Hz
  baseline: [-0.8, 0]      # seconds from the marker; sets the z-scores
  task: [0, 0.8]           # where onsets are sought
  mains: 60                # naming it keeps more of the band than the default, `both`
  # false_alarms: 2        # set the live `onset` threshold for this many a minute of baseline
  # reference: bipolar     # for sEEG contacts named like A1, A2; or median, average, none

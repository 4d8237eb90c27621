conditions:
  target: [stimulus]
signal:
  name: null
  type: null
  source_id: null
  clock: lsl
  time_unit: s
  channels: null
  exclude: []
  rate: null
markers: {name: null, type: null, source_id: null, clock: lsl, time_unit: s, offset: 0.0,
  channel: null, mask: null, file: null, column: null, states: null}
onsets:
  band: [70.0, 170.0]
  baseline: [-0.5, 0.0]
  task: [0.0, 0.5]
  mains: none
  reference: auto
  refractory: 0.25
  phase_band: null
publish: {address: 'tcp://127.0.0.1:5570', control: 'tcp://127.0.0.1:5571', curve: null,
  unprotected: false, lsl: null}

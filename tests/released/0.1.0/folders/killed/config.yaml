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
align:
  components:
    p3:
      window: [0.15, 0.55]
      max_shift: 0.15
  method: bayes
  options: {}
  tune: false
  discover: false
  ongoing: false
  feature: potential
  rate: null
  calibration: null
  memory: 200
publish: {address: 'tcp://127.0.0.1:5570', control: 'tcp://127.0.0.1:5571', curve: null,
  unprotected: false, lsl: null}

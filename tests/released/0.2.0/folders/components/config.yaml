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
    n1:
      window: [0.04, 0.2]
      max_shift: 0.05
    p3:
      window: [0.3, 0.55]
      max_shift: 0.1
  method: bayes
  options: {}
  tune: false
  discover: false
  ongoing: false
  feature: potential
  rate: 64.0
  calibration: null
  memory: 200
  contrasts: []
  early: false
publish: {address: 'tcp://127.0.0.1:5570', control: 'tcp://127.0.0.1:5571', curve: null,
  unprotected: false, lsl: null}

# A controller for the catalogue's reactor. First run: kbrtorch train --system.source reactor
# Then: kbrtorch control --config configs/control.yaml

model: runs/reactor/model.safetensors

controller:
  dt: 1
  output_weights: {temperature: 0}          # only the outlet is tracked
  output_limits: {temperature: [null, 352]}
  move_limits: {wall: 2}
  measured: speed                           # the flow is set elsewhere
  noise: [1, 0.05]                          # of the sensors, as the filter assumes it

system:                                     # the plant of the test. Without it, the model is its own plant
  source: reactor

test:
  reference:
    outlet: [[0, 480], [40, 300], [80, 550]]  # [time, value] steps, a number, or a formula
  disturbances:
    speed: [[0, 0.1], [120, 0.12]]
  noise: [1, 0.05]

export:
  name: reactor
  precision: float
  fmu: true

# The experiment of Bouvrie and Hamzi (2010), with the paper's own map and its closure from kernel properties.

system:
  source: seven

inputs:
  horizon: 5
  step: 0.005
  signal: square(10)
  test_signal: 0.5 * (sine(3) + square(5, phase=-pi/2))

reduce:
  order: 2
  extra_runs: 0
  method: paper                 # K_c and K_o diagonalised together
  kernel: polynomial(3)
  gramian_samples: 800          # even times from 0 to 5
  closure: kernel
  dynamics_kernel: polynomial(3, length_scale=3)    # with the ridge, as in square.yaml
  ridge: 1.0e-3
  control_affine: true          # a square wave cannot tell u from u³
  time_budget: 20               # this closure trains by L-BFGS in torch, at seconds a step

# The experiment of Bouvrie and Hamzi (2010), with one square wave to train on, and kbrtorch's best settings for it.

system:
  source: seven

inputs:
  horizon: 5
  step: 0.005
  signal: square(10)            # the only input that training sees
  test_signal: 0.5 * (sine(3) + square(5, phase=-pi/2))

reduce:
  order: 2
  extra_runs: 0                 # as in the paper. Without this line, more inputs are drawn
  method: hankel
  kernel: polynomial(3)
  gramian_samples: 800
  # One square wave takes only two levels and visits few states, so validation on it cannot choose
  # the form of the model. The paper's cubic, control-affine form is fixed here, with a firm ridge.
  dynamics_kernel: polynomial(3, length_scale=3)
  control_affine: true
  ridge: 1.0e-3

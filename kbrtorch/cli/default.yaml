# The system of Bouvrie and Hamzi (2010), trained on random steps and ramps, and tested on their test input.
# `kbrtorch train` runs this when it is given no config. Any key can be set by a flag: --reduce.order 4

system:
  source: seven                 # a catalogue name, file.py:name, a matrix file or an FMU

inputs:
  horizon: 5
  step: 0.005
  low: -1
  high: 1
  hold: [0.02, 0.12]            # the shortest and longest time at a level
  test_signal: 0.5 * (sine(3) + square(5, phase=-pi/2))

reduce:
  order: 3                      # two states follow fast inputs or slow ones, but not both

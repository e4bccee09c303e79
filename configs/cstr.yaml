# A stirred tank from a recording that has no header: cstr.dat, by J. Espinosa, from the DaISy collection.
# Put the file beside this one, or pass --recordings.files PATH. Its last third is kept for the test.

recordings:
  files: cstr.dat
  time: 0
  inputs: 1                     # coolant flow
  outputs: [2, 3]               # concentration and temperature
  states: [2, 3]

reduce:
  order: 2

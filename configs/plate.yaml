# The result files that scripts/examples/from_a_mesh.py leaves in the working folder.
fields:
  files: ["plate/run_?/plate.pvd", "plate/run_1[0-5]/plate.pvd"]
  test_files: "plate/run_1[6-9]/plate.pvd"
  field: T
  inputs: heaters.csv
reduce:
  order: 8

# M0, T1 and T2 by fingerprinting: 500 complex frames after an inversion, as one 4-D file.
scans:
  # The schedule has a row for each pulse and lies beside this file. This one is only an example.
  # For magnitude images, add complex: false.
  - {sequence: fisp, schedule: fisp_schedule.csv, te_ms: 2, ti_ms: 20}
latent:
  T1: {prior: loguniform, range_ms: [100, 5000]}
  T2: {prior: loguniform, range_ms: [10, 2500]}
# To use a κ map, add:
# known:
#   kappa: {prior: uniform, range: [0.7, 1.3]}
training:
  snr: [3, 300]          # of one frame
vpm:
  points: {T1: 199, T2: 280}  # steps of 2%

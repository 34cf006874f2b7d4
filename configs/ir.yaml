# M0 and T1 from magnitude inversion recovery.
scans:
  - {sequence: ir, ti_ms: [50, 400, 1100, 2500], tr_ms: 2550}
latent:
  T1: {prior: loguniform, range_ms: [10, 10000]}
  # How fully the pulse inverts. Remove this line to take it as 1.
  inversion: {prior: uniform, range: [0.5, 1.1], flag_bounds: false}

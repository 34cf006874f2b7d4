scans:
  - {sequence: sr, delay_ms: [100, 300, 900, 2700, 8000]}
latent:
  T1: {prior: loguniform, range_ms: [100, 6000]}
known:
  kappa: {prior: uniform, range: [0.5, 1.5]}

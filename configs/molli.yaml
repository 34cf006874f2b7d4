# T1 from MOLLI 5(3)3 or any Look-Locker train: the three-parameter fit, with its correction.
scans:                   # for real or phase-sensitive images, add signed: true
  - {sequence: look_locker, ti_ms: [100, 180, 1100, 1180, 2100, 2180, 3100, 4100]}
latent:
  T1: {prior: loguniform, range_ms: [50, 10000]}
  b_over_a: {prior: loguniform, range: [1.05, 12]}   # B / A in A − B exp(−TI / T1*); 2 with no readout

# For perk design: a poor choice of SPGR and DESS scans, and the limits to improve it within.
scans:
  - {name: spgr_a, sequence: spgr, flip_deg: 12, tr_ms: 14, te_ms: 4.67}
  - {name: spgr_b, sequence: spgr, flip_deg: 25, tr_ms: 14, te_ms: 4.67}
  - {name: dess, sequence: dess, flip_deg: 55, tr_ms: 13.9, te_ms: 4.67}
latent:
  T1: {prior: loguniform, range_ms: [100, 5000]}
  T2: {prior: loguniform, range_ms: [10, 2500]}
known:
  kappa: {prior: uniform, range: [0.5, 1.5]}
design:
  vary:                  # KEY for every scan that has it, or SCAN.KEY, with the scanner's limits
    flip_deg: [1, 60]
    tr_ms: [10, 40]
    dess.tr_ms: [13, 40]
  total_tr_ms: 41.9      # the sum over all scans, which is the paper's
  tissue: {T1: [800, 1400], T2: [50, 120], kappa: [0.9, 1.1]}

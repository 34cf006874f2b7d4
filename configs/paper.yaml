# The estimator as published by Nataraj, Nielsen, Scott and Fessler (IEEE TMI 37(9), 2018).
# It is trained for the images at hand: perk train --config paper.yaml --images ... --kappa ...
# It serves one receiver gain, and only tissue within the ranges below. spgr_dess.yaml has neither limit.
scans:
  - {name: spgr5, sequence: spgr, flip_deg: 5, tr_ms: 12.2, te_ms: 4.67}
  - {name: spgr15, sequence: spgr, flip_deg: 15, tr_ms: 12.2, te_ms: 4.67}
  - {name: dess, sequence: dess, flip_deg: 30, tr_ms: 17.5, te_ms: 4.67}
latent:                  # M0 is uniform up to 6.67 times the brightest voxel
  T1: {prior: loguniform, range_ms: [400, 2000]}
  T2: {prior: loguniform, range_ms: [40, 200]}
known:                   # a kernel density of the κ map, clipped to this range
  kappa: {prior: empirical, range: [0.5, 2]}
training:
  regressors: raw
  samples: 1000000                       # N
  features: 1000                         # Z
  bandwidth: 1.515716566510398           # λ = 2^0.6, times the mean of each regressor
  regularisation: 4.547473508864641e-13  # ρ = 2^-41
  refine: false
vpm:
  points: 500
  clusters: 20
  ranges: {T1: [31.6227766, 3162.27766], T2: [3.16227766, 1000]}  # 10^1.5 to 10^3.5, 10^0.5 to 10^3 ms

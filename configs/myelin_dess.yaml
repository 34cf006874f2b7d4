# The myelin water fraction from three DESS scans: two pools that do not exchange.
# Six images cannot pin down six parameters, so the priors below carry much of the estimate.
# `fraction` is the map to use; the pools' times mostly reflect their priors.
scans:
  - {name: dess33, sequence: dess, flip_deg: 33.0, tr_ms: 17.5, te_ms: 5.29}
  - {name: dess18, sequence: dess, flip_deg: 18.3, tr_ms: 30.2, te_ms: 5.29}
  - {name: dess15, sequence: dess, flip_deg: 15.1, tr_ms: 60.3, te_ms: 5.29}
pools: 2
latent:
  fraction: {prior: uniform, range: [-0.1, 0.4]}  # the fast pool's share; below 0 so that 0 is not an edge
  T1_fast: {prior: loguniform, range_ms: [50, 700]}
  T2_fast: {prior: loguniform, range_ms: [5, 50]}
  T1_slow: {prior: loguniform, range_ms: [700, 2000]}
  T2_slow: {prior: loguniform, range_ms: [50, 300]}
known:
  kappa: {prior: uniform, range: [0.5, 1.5]}
training:
  refine: false          # the likelihood is flat, and least squares would wander along it
  snr: [100, 300]        # the root-mean-square signal over σ: set this around your own
  samples: 300000

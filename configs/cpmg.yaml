# M0, T2 and κ from a multi-echo spin-echo train, with its stimulated echoes.
scans:                   # if the first echoes are left out, add spacing_ms
  - {sequence: cpmg, refocus_deg: 180, te_ms: [10, 20, 30, 40, 50, 60, 70, 80, 90, 100, 110, 120, 130, 140, 150, 160]}
latent:
  T2: {prior: loguniform, range_ms: [10, 2500]}
  # At 180°, κ and 2 − κ give the same echoes, so the range ends just below 1, and reaching that end is no fault.
  # With a κ map, move this under `known`, with range [0.5, 1.5].
  kappa: {prior: uniform, range: [0.4, 0.99], flag_bounds: false}
fixed:                   # the echoes depend on T1 only weakly
  T1: 1000

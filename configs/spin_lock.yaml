# M0 and T1ρ from images at several spin-lock times, with one lock amplitude.
scans:
  - {sequence: spin_lock, tsl_ms: [0, 10, 20, 40, 60, 80]}
latent:
  T1rho: {prior: loguniform, range_ms: [2, 2500]}

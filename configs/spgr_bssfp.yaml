# M0, T1, T2 and off-resonance from SPGR and phase-cycled balanced SSFP, all at one receiver gain.
scans:
  - {sequence: spgr, flip_deg: [4, 18], tr_ms: 8, te_ms: 2.5}
  - {sequence: bssfp, flip_deg: [15, 15, 50, 50, 50, 50], phase_cycle_deg: [180, 0, 180, 0, 90, 270], tr_ms: 5}
latent:
  T1: {prior: loguniform, range_ms: [200, 5000]}
  T2: {prior: loguniform, range_ms: [20, 2500]}
  # The signal repeats every 1 / TR, so the range is one period and its ends are no fault.
  # With a field map, move this under `known` and pass --known off_resonance=FILE.
  off_resonance: {prior: uniform, range_hz: [-100, 100], flag_bounds: false}
known:
  kappa: {prior: uniform, range: [0.5, 1.5]}

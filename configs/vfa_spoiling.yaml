# M0 and T1 from SPGR, allowing for what RF spoiling leaves of the transverse magnetisation.
# Diffusion is neglected. Strong spoiler gradients damp the effect, so this then corrects too much.
scans:                   # spoil_deg is the RF phase increment: ask your vendor, or see the sidecar
  - {sequence: spgr, flip_deg: [3, 10, 20], tr_ms: 15, spoil_deg: 50}
latent:
  T1: {prior: loguniform, range_ms: [100, 6000]}
known:
  kappa: {prior: uniform, range: [0.5, 1.5]}
fixed:                   # a typical T2; with a map, list it under `known` and pass --known T2=FILE
  T2: 80

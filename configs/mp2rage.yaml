# M0 and T1 from MP2RAGE, corrected for κ.
scans:
  - sequence: mp2rage
    ti_ms: [700, 2500]
    flip_deg: [4, 5]
    spacing_ms: 7.1        # from one readout pulse to the next
    tr_ms: 5000            # from one inversion to the next
    shots: 176             # pulses in each block; with partial Fourier, [before, after] the centre of k-space
    signed: true           # complex images, or magnitudes with their phases or UNI; for UNI alone add uni_only: true
latent:
  T1: {prior: loguniform, range_ms: [100, 6000]}
known:
  kappa: {prior: uniform, range: [0.5, 1.5]}
fixed:
  inversion: 0.96

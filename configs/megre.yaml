# M0 and T2* from a multi-echo gradient echo. In the body, choose TEs at which fat and water are in phase.
scans:
  - {sequence: megre, te_ms: [4.6, 9.2, 13.8, 18.4, 23, 27.6, 32.2, 36.8]}
latent:
  T2star: {prior: loguniform, range_ms: [1, 1000]}

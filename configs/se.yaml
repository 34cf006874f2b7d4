# M0 and T2 from spin echoes that decay as one exponential.
# In a multi-echo train, stimulated echoes make this T2 too long: see cpmg.yaml.
scans:                   # images se_e1 to se_e8
  - {sequence: se, te_ms: [10, 20, 40, 60, 80, 120, 160, 240]}
latent:
  T2: {prior: loguniform, range_ms: [5, 2500]}

# M0 and T1 from spin echoes at several TRs. For a RARE train, add train_ms; with several TEs, list T2 too.
scans:
  - {sequence: vtr, tr_ms: [200, 400, 800, 1500, 3000, 5500], te_ms: 8}
latent:
  T1: {prior: loguniform, range_ms: [50, 10000]}

# M0, T1 and T2 from two spoiled gradient-echo scans and one dual-echo steady-state scan.
# To adapt it, copy this file and put in your own angles and times. `perk init` can write them for you.
scans:                   # files are matched by their JSON sidecars, else by these names
  - {name: spgr5, sequence: spgr, flip_deg: 5, tr_ms: 12.2, te_ms: 4.67}
  - {name: spgr15, sequence: spgr, flip_deg: 15, tr_ms: 12.2, te_ms: 4.67}
  - {name: dess, sequence: dess, flip_deg: 30, tr_ms: 17.5, te_ms: 4.67}  # images dess_e1, dess_e2
latent:                  # what to estimate beside M0; an estimate at an end of its range is marked in `status`
  T1: {prior: loguniform, range_ms: [100, 5000]}
  T2: {prior: loguniform, range_ms: [10, 2500]}
known:                   # the map given with --kappa; leave this section out for κ = 1
  kappa: {prior: uniform, range: [0.5, 1.5]}

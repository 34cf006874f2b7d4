# M0 and T1 from spoiled gradient echo at several flip angles. M0 includes the decay up to TE.
# To adapt it, copy this file and put in your own angles and TR. `perk init` can write them for you.
scans:                   # a list gives one image for each value: spgr_fa2, spgr_fa5, spgr_fa12
  - {sequence: spgr, flip_deg: [2, 5, 12], tr_ms: 5.4}
latent:                  # an estimate at an end of this range is marked in `status`
  T1: {prior: loguniform, range_ms: [10, 10000]}
known:                   # the map given with --kappa; with no map, pass --kappa 1
  kappa: {prior: uniform, range: [0.5, 1.5]}

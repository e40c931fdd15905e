"""Steps 3 to 5 of the audit where reports are labels, and everyone has the same contract.

A *map* σ says which label is reported for each label seen. With L classes there are Lᴸ of them, so
up to five classes every one can be tried. For an agent of type θ,

    regret(θ) = max(0, max over σ and q of [W(σ, q) − C(q, θ)]) − U₀(θ),

where W is the certainty equivalent of the pay, and the 0 stands for declining.

1. `maps` lists the maps: all of them, or with more classes those that a local search reaches.
2. `curves` estimates W(σ, ·) on sampled markets, for all efforts at once.
3. `race` drops each map that is confirmed to lose, and gives the rest larger samples. The highest
   upper confidence bound of any map and effort bounds the regret, since the best one is among them.
4. `search` measures the winner on fresh markets, which gives the regret that is reported.

In shapes, M counts maps, T types, E efforts and R independent replicates. A map is a table [L, L]
of the chance of each report, in its columns, for each label seen, in its rows.
"""
